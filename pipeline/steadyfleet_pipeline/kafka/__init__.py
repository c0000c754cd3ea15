"""Reaching Kafka: the connection, the embedded broker, and writing and reading whole topics."""
