"""Exact sampling, in the coordinates in which the default fit is standard Normal."""
