"""Where the data say little or nothing: holes, rows that are all censored, and few clusters."""
