"""Kafka records, and anything else that is one JSON object a request."""

from steadyfleet_pipeline.reading.records.avro import RegistryUnavailable
from steadyfleet_pipeline.reading.records.decoder import Record, RecordDecoder

__all__ = ["Record", "RecordDecoder", "RegistryUnavailable"]
