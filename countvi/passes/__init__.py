"""The pass over the rows: from a Normal distribution of the coefficients to additive sums."""
