"""Curves multiplied together, or by the levels of a group: tensor products and random curves."""
