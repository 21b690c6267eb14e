"""How well a model predicts: rows that are new, and rows that are left out in turn."""
