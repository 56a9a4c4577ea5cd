"""Checking and encoding of tables. Nothing here imports JAX."""
