"""Adjusted means and their comparisons: predictions averaged over rows, draw by draw."""
