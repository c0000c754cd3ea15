"""Routing each row of a batch to its fleet."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from steadyfleet_pipeline.reading.batch import Batch, Rejection
from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.reading.rules import globs
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.fleet_options import FleetNameOptions
from steadyfleet_pipeline.settings.fleets import fleet_patterns, node_aliases
from steadyfleet_pipeline.settings.input_options import InputOptions

MAX_REMEMBERED = 1 << 17


class Router:
    """Gives each row its fleet: by `--fleet-field`, or by the first `match` that its node fits.

    With `open_ended`, the top-level settings describe a fleet. That fleet takes the nodes that no
    pattern matches, and its settings also serve any other fleet that a record names.
    """

    def __init__(
        self,
        default: str,
        patterns: Mapping[str, Sequence[str]] | None = None,
        by_field: bool = False,
        open_ended: bool = True,
        aliases: Mapping[str, str] | None = None,
        show_content: bool = False,
    ) -> None:
        self._aliases, self._show_content = aliases or {}, show_content
        patterns = patterns or {}
        self._patterns: dict[str, re.Pattern[str]] = {
            fleet: pattern for fleet, each in patterns.items() if (pattern := globs(each))
        }
        self._by_field, self._open_ended = by_field, open_ended or not patterns
        self._has_default = self._open_ended or default in patterns
        self._known: dict[str, str | None] = {}
        self.default = default if self._has_default else next(iter(patterns))
        self.fleets = tuple(dict.fromkeys([self.default, *patterns]))
        self.single = not by_field and not self._patterns

    @classmethod
    def from_config(cls, config: Config) -> "Router":
        options = config.read(InputOptions)
        default = config.read(FleetNameOptions).fleet
        open_ended = "servers" in config.given
        return cls(
            default,
            fleet_patterns(config),
            bool(options.fleet_field),
            open_ended,
            node_aliases(config),
            options.show_content,
        )

    def label(self, batch: Batch) -> Batch:
        """The same rows, each with its final fleet. A row with no fleet is rejected."""
        if self.single or not len(batch):
            return replace(batch, fleet_names=[self.default] if len(batch) else [], fleets=None)
        owners: list[str | None]
        if batch.fleets is None:
            labels, codes = batch.names, batch.nodes
            owners = list(map(self._owner, labels))
        else:
            labels, codes = batch.fleet_names, batch.fleets
            owners = [name if self._open_ended or name in self.fleets else None for name in labels]
        names = list(dict.fromkeys(filter(None, owners)))
        index: dict[str | None, int] = {name: position for position, name in enumerate(names)}
        fleets = np.array([index.get(owner, -1) for owner in owners], np.int32)[codes]
        labelled = replace(batch, fleet_names=names, fleets=fleets)
        if None not in owners:
            return labelled
        lost = np.flatnonzero(fleets < 0).tolist()
        if (details := batch.details) is not None:  # A gateway reports its vendors' models too.
            lost = [row for row in lost if getattr(details[row], "has_load", True)]
        unknown = [self._unknown_fleet(labels[codes[row]], batch.origins[row]) for row in lost]
        kept = labelled.take(fleets >= 0).with_report_of(batch)
        kept.rejections = sorted(batch.rejections + unknown, key=lambda one: one.origin)
        return kept

    def _owner(self, node: str) -> str | None:
        if node not in self._known:
            if len(self._known) >= MAX_REMEMBERED:
                self._known.clear()
            name = self._aliases.get(node, node)
            matching = (fleet for fleet, pattern in self._patterns.items() if pattern.match(name))
            takes_rest = self._has_default and self.default not in self._patterns
            self._known[node] = next(matching, self.default if takes_rest else None)
        return self._known[node]

    def _unknown_fleet(self, label: str, origin: int) -> Rejection:
        if self._by_field:
            detail = "the record's fleet has no [fleets.NAME] table. Add one, or --servers."
        else:
            detail = "no fleet's `match` fits the node. Add it to one, or to --ignore-nodes."
        error = Unusable("unknown_fleet", detail, label)
        return Rejection(error.reason, int(origin), error.message(self._show_content))
