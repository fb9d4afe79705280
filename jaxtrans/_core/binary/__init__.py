"""The regression of an event on the covariates."""
