"""Tables in: files, wide layouts and the example data."""
