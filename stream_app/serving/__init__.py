"""The serving path: from a candidates record to its impression."""
