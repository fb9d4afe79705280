"""Whether the errors of a fit look independent of its covariates, without any refit."""
