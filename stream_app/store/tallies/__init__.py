"""Exposure and engagement, counted exactly once."""
