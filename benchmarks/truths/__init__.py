"""Reported numbers against truths that were planted on real covariates."""
