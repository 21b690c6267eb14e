"""Normal priors of the coefficients given the variance parameters θ, and the priors of θ."""
