"""A smooth's curves: predictions with its variables set, averaged over the other columns."""
