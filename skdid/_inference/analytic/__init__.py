"""Standard errors from scores."""
