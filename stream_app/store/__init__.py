"""All that knows Redis and its keys."""
