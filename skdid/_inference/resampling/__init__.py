"""Standard errors from refits: the jackknife, the bootstrap and placebos."""
