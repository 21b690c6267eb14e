"""The fitted posterior, a mixture of Normals or MCMC draws, behind one interface."""
