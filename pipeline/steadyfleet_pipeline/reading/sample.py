"""A look at the first events of a source, before any field has been named."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from steadyfleet_pipeline.reading.batch import empty
from steadyfleet_pipeline.reading.chunk import Chunk, RowErrors
from steadyfleet_pipeline.reading.fields import flattened
from steadyfleet_pipeline.reading.files.formats import recognise
from steadyfleet_pipeline.reading.files.input_file import opened
from steadyfleet_pipeline.reading.gateway import RequestEvent
from steadyfleet_pipeline.reading.records.events import Unpacker
from steadyfleet_pipeline.reading.records.extractor import FieldExtractor
from steadyfleet_pipeline.reading.records.payload import document_of, search_scopes
from steadyfleet_pipeline.reading.rejections import Rejections, Unusable
from steadyfleet_pipeline.reading.rules import Rules

USUAL_NODES = ("model", "model_group", "gen_ai.request.model")
"""A list whose items have one of these fields is taken for a list of events."""


@dataclass(slots=True)
class Sample:
    """What `init` chooses the fields from."""

    formats: list[str]
    """The outermost first."""
    events: list[dict[str, object]] = field(default_factory=list)
    """Each event's values, by the names that the field flags take."""
    requests: list[RequestEvent] = field(default_factory=list)
    """The events that a known gateway wrote about a call of a model."""
    rejections: Rejections = field(default_factory=Rejections)


def sample_file(path: str, rules: Rules, limit: int = 1000) -> Sample:
    rules = replace(rules.without_default_node(), other_nodes=USUAL_NODES)
    with opened(path) as source:
        content = recognise(source, rules, whole=True)
        return _filled(Sample([content.format]), content.chunks, rules, limit)


def sample_records(records: Sequence[Any], rules: Rules, limit: int = 1000) -> Sample:
    """`records` are consecutive records of one partition, or of several one after another."""
    extractor = FieldExtractor(replace(rules.without_default_node(), other_nodes=USUAL_NODES), True)
    chunks = (extractor.from_records([record]) for record in records)
    sample = _filled(Sample([], rejections=Rejections("offset")), chunks, rules, limit)
    sample.formats = sample.formats or ["JSON"]
    return sample


def _filled(sample: Sample, chunks: Iterable[Chunk], rules: Rules, limit: int) -> Sample:
    unpacker = Unpacker(rules, ())
    for chunk in chunks:
        passed_over = chunk.unreadable.keys() | chunk.observations().keys()
        for row, (value, _, _) in enumerate(chunk.whole_records):
            if len(sample.events) < limit and row not in passed_over:
                try:
                    scopes = reversed(search_scopes(document_of(value)))
                except Unusable as error:
                    chunk.unreadable[row] = error
                    continue
                pairs = (pair for one in scopes for pair in flattened(one, unpacker.opened).items())
                sample.events.append({k: v for k, v in pairs if not isinstance(v, dict | list)})
        sample.requests += (e for e in chunk.events().values() if e.outcome != "not_inference")
        sample.rejections.add(
            replace(empty(), rejections=RowErrors(chunk, rules.show_content).rejections())
        )
        sample.formats = list(dict.fromkeys([*sample.formats, *chunk.formats, *unpacker.formats]))
        if len(sample.events) >= limit or sample.rejections.total >= 100 * limit:
            break
    return sample
