"""Read-only documents that the commands and the HTTP API share."""
