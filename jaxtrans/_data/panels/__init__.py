"""Panels and clusters: groups of rows, and the factors whose effects are absorbed."""
