"""Fits the posterior. This layer sees arrays only, never a formula or a frame."""
