"""Y(0) from synthetic controls."""
