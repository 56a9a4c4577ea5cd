"""PPMx-mixt: regression and gap times on one sampler of covariate-guided partitions."""
