"""Products of functions of two covariates, each pair shrunk by a variance of its own."""
