"""Draws from the posterior, in the containers of ArviZ."""
