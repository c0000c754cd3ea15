"""A recording as batches that are ready for a `FleetSet`."""

import argparse
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace

from steadyfleet.internal import rule_of, show_duration
from steadyfleet_pipeline.driver.definitions import FleetDefinitions
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.output.progress import Progress
from steadyfleet_pipeline.reading.batch import Batch
from steadyfleet_pipeline.reading.rejections import Rejections
from steadyfleet_pipeline.recording.timeline import Timeline
from steadyfleet_pipeline.settings.compare_options import ScoringOptions
from steadyfleet_pipeline.settings.config import Config, load
from steadyfleet_pipeline.settings.kafka_options import SCHEME, parse_url
from steadyfleet_pipeline.settings.prometheus_options import (
    DEFAULT_HISTORY_MS,
    DEFAULT_ROW_SPAN_MS,
    PrometheusOptions,
    is_server,
)
from steadyfleet_pipeline.settings.redaction import without_login

_OFFSETS = "?offsets="


def topic_url(sources: Sequence[str]) -> str | None:
    """The source, if it is a topic."""
    if not any(source.startswith(SCHEME) for source in sources):
        return None
    if len(sources) > 1:
        raise UsageError("a topic must be the only source. Give one kafka:// address, or files.")
    return sources[0]


def check_sources(sources: Sequence[str], config: Config) -> None:
    if any(map(is_server, sources)):
        if len(sources) > 1:
            raise UsageError("a Prometheus server must be the only source. Give one, or files.")
    elif config.sources.get("query") == "--query":
        raise UsageError("--query needs a server as the source, such as http://localhost:9090.")


def recording_config(args: argparse.Namespace) -> Config:
    """The settings of a command that reads `args.sources`. The rows of a query are sums."""
    config = load(args)
    check_sources(args.sources, config)
    if not (is_server(args.sources[0]) and "query" in config.given) or "row-span" in config.given:
        return config
    setattr(args, "row-span", show_duration(DEFAULT_ROW_SPAN_MS))
    return load(args)


def with_fixed_times(sources: Sequence[str], config: Config) -> Config:
    """The settings with a start and an end for all queries, so that a report can name them."""
    if not any(map(is_server, [sources[0], config.read(ScoringOptions).actual or ""])):
        return config
    from steadyfleet_pipeline.prometheus.steps import settled_until

    end = settled_until(config.read(PrometheusOptions))
    given = {"query-start": end - DEFAULT_HISTORY_MS, **config.given, "query-end": end}
    return replace(config, given=given)


def _offsets(text: str) -> list[range]:
    """Read `0-120,5-98`: for each partition, its first offset and the one after its last."""
    found = [re.fullmatch(r"([0-9]{1,18})-([0-9]{1,18})", part) for part in text.split(",")]
    ranges = [range(int(each[1]), int(each[2])) for each in found if each]
    if len(ranges) < len(found) or any(each.start > each.stop for each in ranges):
        raise UsageError(f"{_OFFSETS} takes START-END for each partition, such as 0-120,5-98.")
    return ranges


class Recording:
    """Reads its sources once, and counts the records that it rejects."""

    def __init__(self, sources: Sequence[str], config: Config, fleets: FleetDefinitions) -> None:
        self._sources, self._config, self._fleets = list(sources), config, fleets
        self._url, has_offsets, offsets = (topic_url(sources) or "").partition(_OFFSETS)
        self._offsets = _offsets(offsets) if has_offsets else []
        self._rules = fleets.input_rules(config)
        self._is_server = is_server(sources[0])
        self._rejections = Rejections(
            "offset" if self._url else "row" if self._is_server else "line"
        )

    @property
    def sources_as_read(self) -> list[str]:
        """Sources that give the same records again, even if the topic has grown."""
        ranges = ",".join(f"{each.start}-{each.stop}" for each in self._offsets)
        return [f"{self._url}{_OFFSETS}{ranges}"] if self._url else self._sources

    def batches(self, progress: Progress | None = None) -> Iterator[Batch]:
        """The batches in order of event time, with each row labelled with its fleet."""
        if self._url:
            batches = self._topic(self._url, progress)
        else:
            batches = self._server(progress) if self._is_server else self._files(progress)
        for batch in batches:
            labelled = self._fleets.router.label(batch)
            self._rejections.add(labelled)
            yield labelled

    def add_rejections(self, rows: Batch) -> None:
        """Also report the rejections of rows that `FleetSet` split from one of our batches."""
        if rows.rejections:
            where = (
                without_login(self._sources[0]) if len(self._sources) == 1 else "one of the files"
            )
            self._rejections.add(rows.take(slice(0)).with_report_of(rows), where)

    def finish(self) -> list[str]:
        """Print and return what was rejected or odd. Fails if no request was usable."""
        self._rejections.require_usable(", ".join(map(without_login, self._sources)))
        lines = self._rejections.lines()
        for line in lines:
            print(line, file=sys.stderr)
        return lines

    def _topic(self, url: str, progress: Progress | None) -> Iterator[Batch]:
        from steadyfleet_pipeline.kafka.connection import Connection
        from steadyfleet_pipeline.recording.topic import read_topic

        broker, topic = parse_url(url)
        connection, fleets = Connection.from_config(self._config, broker), self._fleets
        span = fleets.row_span_ms
        return read_topic(
            connection, topic, self._rules, fleets.uses_time, progress, span, self._offsets
        )

    def _server(self, progress: Progress | None) -> Iterator[Batch]:
        from steadyfleet_pipeline.prometheus.demand import read_demand

        span = self._fleets.row_span_ms
        if any(rule_of(each).row_span_ms != span for each in self._fleets.settings.values()):
            raise UsageError("one query has one step. Give every fleet the same row-span.")
        return read_demand(self._config, self._sources[0], self._rules, span, progress)

    def _files(self, progress: Progress | None) -> Iterator[Batch]:
        from steadyfleet_pipeline.reading.files import read_files

        timeline = Timeline([""], self._fleets.uses_time, self._fleets.row_span_ms)
        for batch in read_files(self._sources, self._rules, progress):
            yield timeline.add("", batch) if len(batch) else batch
        yield timeline.close("")
