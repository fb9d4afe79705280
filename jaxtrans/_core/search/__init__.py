"""The parameter set Θ, and the minimum of a loss over it."""
