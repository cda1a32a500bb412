"""The ``Effects`` result type, with its tests, tables, plots and JSON format."""
