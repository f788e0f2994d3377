"""The steps that methods are built from: ADMM, least squares, priors and the pyramid."""
