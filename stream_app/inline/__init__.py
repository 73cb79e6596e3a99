"""Blends inside a page request. The HTTP server and the Python client share this package."""
