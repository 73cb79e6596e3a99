"""Every use of aiokafka's private parts."""
