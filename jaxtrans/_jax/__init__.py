"""Plumbing for JAX with no statistics in it: stages, passes over the rows, loops and devices."""
