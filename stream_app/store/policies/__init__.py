"""Policies in Redis, with their history, and the thread that keeps a worker current."""
