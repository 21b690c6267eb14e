"""Bayesian regression of counts, with smooths and random effects."""
