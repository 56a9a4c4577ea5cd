"""`n_clusters`: a mixture of experts, with a logit in the covariates for membership."""
