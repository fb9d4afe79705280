"""Least squares with an effect for every level of some large factors."""
