"""Terms, columns and rows that add nothing to a model, and the model without them."""
