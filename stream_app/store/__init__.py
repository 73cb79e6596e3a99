"""Storage in Redis. Only this package knows the keys and their formats."""
