"""Y(0) from any regressor, cross-fitted and with an orthogonal correction."""
