"""`n_clusters=k`: exactly k latent classes, with a multinomial logit for membership."""
