"""A model as the solver sees it: arrays only, and never a formula or a frame."""
