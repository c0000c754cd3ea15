"""Reaching Kafka: connections and clients, writing to a topic, and the embedded broker."""
