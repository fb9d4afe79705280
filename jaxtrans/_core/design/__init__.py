"""From covariates to grids and a sparse basis."""
