"""The matplotlib code behind the results' plots, which is imported only to draw."""
