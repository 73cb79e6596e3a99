"""Settings from the environment, with their types, secret files and TLS certificates."""
