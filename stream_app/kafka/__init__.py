"""All that knows Faust's and aiokafka's insides."""
