"""The simulations. Each module has ``STUDIES``, which maps a name to a function of the number of runs."""
