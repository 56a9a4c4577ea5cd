"""Comparing partitions, and finding a point estimate from sampled ones. Nothing here uses JAX."""
