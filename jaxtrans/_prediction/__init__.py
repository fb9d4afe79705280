"""The law of y at new rows."""
