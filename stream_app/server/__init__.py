"""`slateblend serve`: the HTTP server that blends inside a page request."""
