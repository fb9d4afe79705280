"""Intervals and tests for θ."""
