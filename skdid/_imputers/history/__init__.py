"""Y(0) from the unit's own past."""
