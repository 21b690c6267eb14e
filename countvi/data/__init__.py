"""Frames in, checked columns out."""
