"""Priors that are not standard distributions."""
