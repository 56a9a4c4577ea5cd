"""The state, the updates and the sweep: pure JAX."""
