"""The rows that a fit drops for missing values."""
