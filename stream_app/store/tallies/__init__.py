"""The tallies: counts of exposure and engagement in Redis, with each record counted once."""
