"""The variant with `n_clusters`: a fixed number of clusters, and a logit for membership."""
