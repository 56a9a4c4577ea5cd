"""PPMx-mixt: regression and gap times under one product partition prior with covariates."""
