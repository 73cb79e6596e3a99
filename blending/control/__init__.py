"""Holding a budget: the probabilities that make up for requests with too few candidates."""
