"""Kafka access. Only this package depends on the internals of Faust and aiokafka."""
