"""From Kafka records to a batch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from steadyfleet_pipeline.reading.batch import Batch, Rejection, empty
from steadyfleet_pipeline.reading.convert import Converter
from steadyfleet_pipeline.reading.records.extractor import FieldExtractor
from steadyfleet_pipeline.reading.rules import Rules

MAX_NAME_BYTES = 200_000
"""For one record's distinct names, ids and details, so that it fits a journal entry."""


class RecordDecoder:
    """Decodes one partition's records. Each event becomes a row or a rejection, or is filtered."""

    def __init__(self, rules: Rules, topic: str | None = None) -> None:
        """`topic` tells a Schema Registry in which context to look for the schemas."""
        self._extractor = FieldExtractor(rules, topic=topic)
        self._converter = Converter(rules)

    def decode(self, records: Sequence[Any]) -> Batch:
        """The rows in the order of their offsets, and those of one record in time order."""
        if not records:
            return empty()
        chunk = self._extractor.from_records(records)
        batch = self._converter.convert(chunk)
        return _in_time_order(_within_name_limit(batch)) if len(chunk) > len(records) else batch


def _in_time_order(batch: Batch) -> Batch:
    """A page of a log often has its newest event first, and the others would count as late."""
    if batch.times is None:
        return batch
    return batch.take(np.lexsort((batch.times, batch.origins))).with_report_of(batch)


def _within_name_limit(batch: Batch) -> Batch:
    columns = [(batch.names, batch.nodes)]
    columns += [] if batch.fleets is None else [(batch.fleet_names, batch.fleets)]
    sizes = [np.array([len(name.encode()) + 3 for name in names]) for names, _ in columns]
    row_bytes = np.full(len(batch), 0 if batch.ids is None else 8)
    if batch.details is not None:
        row_bytes += [len(msgspec.msgpack.encode(each)) for each in batch.details]
    if sum(each.sum() for each in sizes) + row_bytes.sum() <= MAX_NAME_BYTES:
        return batch
    _, records = np.unique(batch.origins, return_inverse=True)
    totals = np.bincount(records, row_bytes).astype(np.float64)
    for size, (_, codes) in zip(sizes, columns, strict=True):
        pairs = np.unique(records * len(size) + codes)
        totals += np.bincount(pairs // len(size), size[pairs % len(size)])
    over = totals[records] > MAX_NAME_BYTES
    detail = (
        f"the record's names and events take over {MAX_NAME_BYTES:,} bytes. Send smaller batches."
    )
    refused = [Rejection("too_large", origin, detail) for origin in batch.origins[over].tolist()]
    rejections = sorted(batch.rejections + refused, key=lambda one: one.origin)
    return replace(batch.take(~over).with_report_of(batch), rejections=rejections)
