"""A regular package, since a benchmark's dependency installs a `tests` that would else win."""
