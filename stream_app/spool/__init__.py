"""Keeps answered records on disk until Kafka has confirmed them."""
