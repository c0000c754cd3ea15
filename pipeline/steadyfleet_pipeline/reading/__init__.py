"""Turning files and Kafka records into batches of requests, by one set of rules."""
