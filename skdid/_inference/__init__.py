"""Standard errors for any pipeline: analytic, jackknife and bootstrap."""
