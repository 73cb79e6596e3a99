"""A worker's HTTP server: the dashboard, the API, the metrics and the health probes."""
