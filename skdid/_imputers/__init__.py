"""Models of Y(0): a subpackage for each family of imputers, and the helpers that they share."""
