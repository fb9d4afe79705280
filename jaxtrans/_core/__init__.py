"""The numerical core: pure functions of arrays, on JAX and optax alone."""
