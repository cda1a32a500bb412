"""Y(0) from latent factors: the factor model and matrix completion."""
