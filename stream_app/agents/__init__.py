"""The Faust agents, which decode Kafka records, process them and write the results."""
