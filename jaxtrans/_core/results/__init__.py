"""What either regression gives at θ̂, and the sandwich covariance."""
