"""The model layer: validation, formulas, results and warnings, on the host."""
