"""Y(0) from a linear index: least squares, Poisson and logit."""
