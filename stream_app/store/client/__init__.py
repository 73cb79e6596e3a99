"""Connections to Redis: single, under Sentinel, or in a Cluster."""
