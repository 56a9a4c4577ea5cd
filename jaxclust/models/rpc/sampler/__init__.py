"""The state and the updates, in pure JAX."""
