"""Comparing partitions, and searching for the one that best sums up the draws. No JAX."""
