"""Robust Profile Clustering: global and local profiles in categorical surveys."""
