"""Sphinx extensions, which let plain Markdown pages make a site that needs no network."""
