"""The fitted model as a JAX value, and the law of y that it gives at any covariates."""
