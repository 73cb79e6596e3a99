"""Policies: what they hold, and which one applies to a request."""
