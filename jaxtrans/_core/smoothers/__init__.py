"""Regression smoothers, one to a module, and the parts that they share."""
