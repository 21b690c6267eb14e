"""The terms of a model: each turns checked columns into columns of the design."""
