"""`slateblend evaluate`: from log files to estimates."""
