"""Saved files: the archive, explicit codecs, and a reader for each older version."""
