"""The one result type."""
