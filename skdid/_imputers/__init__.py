"""Models of Y(0): one file for each imputer, beside the pieces that they share."""
