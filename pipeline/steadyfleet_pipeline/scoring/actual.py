"""`--actual`: the user's own replica counts over time, read as any recording is."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import groupby

from steadyfleet.compare import Change
from steadyfleet.internal import MAX_SERVERS, MIN_TIME, ComparisonResults, RecordedCounts, Rule
from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.output.text import counted, plain
from steadyfleet_pipeline.prometheus.names import is_wanted, no_shared_name
from steadyfleet_pipeline.reading.batch import Batch
from steadyfleet_pipeline.reading.files import read_files
from steadyfleet_pipeline.reading.records.series import PROMETHEUS
from steadyfleet_pipeline.reading.rejections import Rejections
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.sample import sample_file
from steadyfleet_pipeline.reading.values.times import ORDERS
from steadyfleet_pipeline.settings.compare_options import ScoringOptions
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.fleets import node_aliases
from steadyfleet_pipeline.settings.prometheus_options import is_server
from steadyfleet_pipeline.settings.redaction import without_login

MAX_UNMATCHED_SHARE = 0.01
"""With more of the work than this at nodes that may have another name, there is no verdict."""


class ReplicaCountsFile:
    """A row that cannot be read stops the command, since skipping it would change the score."""

    def __init__(self, path: str, config: Config) -> None:
        self._path, self._config = path, config
        self._shown = plain(without_login(path))
        if self._path == "-":
            raise UsageError("--actual takes a file, not standard input.")
        fields = config.read(ScoringOptions).actual_fields
        time, node, replicas = fields or ("time", "node", "replicas")
        self._request_rules = ours = Rules.from_config(config)
        self._aliases = node_aliases(config)
        self._rules = replace(
            Rules.of(needs_time=True, time_field=time, node_field=node, weight_field=replicas),
            zone=ours.zone,
            time_format=ours.time_format if ours.time_format in ORDERS else None,
            decimal_mark=ours.decimal_mark,
            # A row that is left out is not checked. But an alias may belong to a wanted node.
            only_nodes=None if self._aliases else ours.only_nodes,
            ignore_nodes=ours.ignore_nodes,
        )
        self._first: int | None = None
        self._last = 0
        self._peaks = Counter[str]()
        """The most replicas that each node had."""
        self.policy = RecordedCounts(self._changes())

    def remarks(self, results: ComparisonResults, rule: Rule) -> list[str]:
        """Say where the counts do not match the requests. Raises Failure if the score is wrong."""
        start, end, peak = results.start, results.end, results.peak_servers[RecordedCounts.name]
        arrivals = results.ours.arrivals
        work = {results.names[node]: arrivals[node] for node in arrivals.nonzero()[0].tolist()}
        assert self._first is not None
        path = self._shown
        if self._first > end:
            raise Failure(
                f"{path}: the counts begin at {iso(self._first)}, after the last request at"
                f" {iso(end)}. Export counts for the time of the recording."
            )
        missing = sorted(work.keys() - self._peaks.keys())
        unknown = sorted(self._peaks.keys() - work.keys())
        # Requests with no replicas, beside replicas with no requests, are likely to be one model's.
        strays = [name for name in unknown if self._peaks[name] or len(missing) == len(work)]
        if strays and sum(map(work.__getitem__, missing)) > MAX_UNMATCHED_SHARE * arrivals.sum():
            which = "its" if len(missing) == len(work) else "some of its"
            both = no_shared_name(
                "the requests with no counts", missing, "the other counts", strays
            )
            raise Failure(
                f"{path}: {which} nodes, such as {strays[0]!r}, are not those of the requests,"
                f" such as {missing[0]!r}, so there is no verdict: {both} Leave out a model that"
                " is not in the pool with --ignore-nodes."
            )
        remarks = []
        if missing:
            remarks.append(
                f"{path} has no counts for {len(missing):,} of the nodes, such as {missing[0]!r}."
                " They are scored as having no replicas."
            )
        if unknown:
            remarks.append(
                f"{path} has counts for {counted(len(unknown), 'node')} that had no requests,"
                f" such as {unknown[0]!r}. Check the spelling, or use --ignore-nodes."
            )
        if self._first > start + (end - start) / 100:
            remarks.append(
                f"{path} begins at {iso(self._first)}. Its first counts are used before that."
            )
        if self._last < start:
            remarks.append(
                f"{path} ends at {iso(self._last)}. Its last counts are used after that."
            )
        if peak > rule.servers:
            used = f"{peak:,} {rule.unit_name}"
            remarks.append(f"recorded used up to {used}, and the others {rule.servers:,}.")
        return remarks

    def _changes(self) -> Iterator[Change]:
        """The counts of each node, as the sum of those under all of its names."""
        rows = _ending_with_zero(self._rows()) if self._holds_series() else self._rows()
        by_name, by_node = Counter[str](), Counter[str]()
        for time, step in groupby(rows, lambda row: row.time):
            changed = {}
            for row in step:
                node = self._aliases.get(row.node, row.node)
                if is_wanted(self._request_rules, row.node, node):
                    by_node[node] += row.servers - by_name[row.node]
                    by_name[row.node], changed[node] = row.servers, by_node[node]
            for node, count in changed.items():
                self._peaks[node] = max(self._peaks[node], count)
                yield Change(time, node, count)
        if not self._peaks:
            raise Failure(
                f"{self._shown}: --only-nodes and --ignore-nodes leave no counts. Check them, and"
                " the nodes' aliases."
            )

    def _rows(self) -> Iterator[Change]:
        for batch in self._batches():
            assert batch.times is not None and batch.weights is not None
            counts = batch.weights
            if len(bad := ((counts % 1 != 0) | (counts > MAX_SERVERS)).nonzero()[0]):
                raise Failure(
                    f"{self._shown} line {batch.origins[bad[0]]}: {counts[bad[0]]:g} is not a"
                    f" whole number of replicas up to {MAX_SERVERS:,}. Export counts, not averages."
                )
            if self._first is None:
                self._first = int(batch.times[0])
            self._last = int(batch.times[-1])
            rows = zip(batch.times.tolist(), batch.nodes.tolist(), counts.tolist(), strict=True)
            for time, node, count in rows:
                name = batch.names[node]
                # The first counts are the initial placement, and not moves.
                yield Change(MIN_TIME if time == self._first else time, name, int(count))

    def _holds_series(self) -> bool:
        if is_server(self._path):
            return True
        with suppress(Failure):  # Reading the file reports that.
            if os.path.isfile(self._path):  # A pipe can be read only once.
                return PROMETHEUS in sample_file(self._path, self._rules, 1).formats
        return False

    def _read(self) -> Iterator[Batch]:
        if is_server(self._path):
            from steadyfleet_pipeline.prometheus.replicas import read_replicas

            # A query's only label is the node, whatever its name.
            node = replace(self._rules.node, named=False)
            return read_replicas(self._config, self._path, replace(self._rules, node=node))
        return read_files([self._path], self._rules)

    def _batches(self) -> Iterator[Batch]:
        rejections = Rejections()
        try:
            for batch in self._read():
                rejections.add(batch)
                if rejections.total and len(batch):
                    break
                if len(batch):
                    yield batch
            if rejections.total:
                raise Failure("\n  ".join(["Mend or remove these:", *rejections.lines()]))
        except Failure as failure:
            # The reader's messages name the recording's flags, so reword them for this file.
            text = re.sub(r" For requests that log none, [^.]*\.", "", str(failure))
            text = re.sub(r" Only --demand inflight [^.]*\.", "", text)
            fields = "--actual-fields TIME,NODE,REPLICAS"
            text = re.sub(r"--(?:node|time|weight)-field(?: [^\s.]+(?=\.))?", fields, text)
            text = text.replace("usable request", "usable count").replace("weight", "count")
            raise type(failure)(
                f"--actual takes rows of a time, a node and its replicas. {text}"
            ) from None


def _ending_with_zero(samples: Iterator[Change]) -> Iterator[Change]:
    """Add up each node's series. A node with no replica has none, so it is 0 when they end."""
    before = Counter[str]()
    for time, step in groupby(samples, lambda sample: sample.time):
        counts = Counter(dict.fromkeys(+before, 0))
        for sample in step:
            counts[sample.node] += sample.servers
        yield from (Change(time, node, count) for node, count in counts.items())
        before = counts
