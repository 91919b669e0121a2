"""The parameter vector, as named blocks."""
