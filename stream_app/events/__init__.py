"""The record types of the Kafka topics, and the functions that parse them."""
