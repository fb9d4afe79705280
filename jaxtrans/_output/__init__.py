"""A fit as text, plots, a page and a saved file."""
