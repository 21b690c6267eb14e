"""The posterior of the variance parameters θ: its shape, and the integral over it."""
