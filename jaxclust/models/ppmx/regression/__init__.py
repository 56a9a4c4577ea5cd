"""A linear regression in each cluster."""
