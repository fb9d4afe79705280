"""The part of a model that says whether y is zero."""
