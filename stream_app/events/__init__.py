"""The records on the topics: each wire type, and how to read it."""
