"""Shrunk interactions on the host: which are tried, and what a fit keeps and says of them."""
