"""From raw columns to requests: the one place where the rules are applied."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from steadyfleet import NO_TIME, llm_work
from steadyfleet.internal import MAX_DURATION_MS, MAX_WEIGHT
from steadyfleet_pipeline.reading.batch import ESTIMATED, OBSERVED, SERVED, Batch, concat
from steadyfleet_pipeline.reading.chunk import (
    Chunk,
    Column,
    Mask,
    RowErrors,
    ValueColumn,
    values_of,
)
from steadyfleet_pipeline.reading.demand import Outcomes, keep_demand, timings
from steadyfleet_pipeline.reading.fields import Field
from steadyfleet_pipeline.reading.gateway import RequestEvent
from steadyfleet_pipeline.reading.rejections import Unusable, described, quoted
from steadyfleet_pipeline.reading.rules import Filter, Rules, Terms
from steadyfleet_pipeline.reading.values.hints import FormatHint, FormatHints
from steadyfleet_pipeline.reading.values.names import FILTERED, NameReader
from steadyfleet_pipeline.reading.values.numbers import (
    UNIT_MS,
    duration_ms,
    plain_number,
    scaled_number,
)
from steadyfleet_pipeline.reading.values.text import as_text, is_blank
from steadyfleet_pipeline.reading.values.times import ORDERS, PER_SECOND, SMALL_TIMES_MS, time_ms

SMALL_TIMES = (
    "the time is too small for a date, and was read as seconds since 1970."
    " If it is something else, give --time-format or --time-field."
)
BY_WORK = (
    "no weight is named, so it weighs llm_work of its tokens, and --capacity is in that unit."
    " To count requests, give --weight-field none."
)
USUAL_WORK = llm_work(1000, 200)
"""Under `--weight-field llm_work`, the weight of a request of which nothing better is known."""


class Converter:
    """Applies the rules to the chunks of one source.

    With `learns`, unambiguous dates and numbers decide how the ambiguous ones are read.
    """

    def __init__(self, rules: Rules, learns: bool = False, default_mark: str | None = "point"):
        self.rules = rules
        self.hints = FormatHints(
            FormatHint(rules.time_format if rules.time_format in ORDERS else None, None, learns),
            FormatHint(rules.decimal_mark, None, learns),
            FormatHint(rules.decimal_mark, default_mark, learns),
        )
        self._nodes = NameReader(
            "bad_node", rules.node_pattern, rules.only_nodes, rules.ignore_nodes, rules.aliases
        )
        self._observed = NameReader(
            "bad_node", None, rules.only_nodes, rules.ignore_nodes, rules.aliases
        )
        self._fleets = NameReader("bad_fleet")

    def convert(self, chunk: Chunk) -> Batch:
        rules, errors = self.rules, RowErrors(chunk, self.rules.show_content)
        self.filter(errors)
        outcomes, ids = keep_demand(errors, rules)
        batch = Batch(*self._names(rules.node, self._nodes, "node", errors), chunk.origins)
        if rules.fleet:
            batch.fleet_names, batch.fleets = self._names(
                rules.fleet, self._fleets, "fleet", errors
            )
        batch.times = self.times(errors)
        batch.weights = self.weights(errors, outcomes)
        if ids is not None or rules.weight or rules.work:
            batch.outcomes, batch.ids, batch.details = outcomes, ids, timings(errors)
        batch.durations = self.durations(errors)
        if errors.problems:
            batch = batch.take(errors.good).compact()
            batch.rejections = errors.rejections()
            batch.skipped, batch.left_out = errors.skipped(), errors.left_out
        batch.notes = errors.notes
        if not errors.observations:
            return batch
        whole = concat([batch, self._observations(errors)])
        whole.rejections.sort(key=lambda one: one.origin)
        return whole.take(whole.origins.argsort(kind="stable")).with_report_of(whole)

    def _observations(self, of_requests: RowErrors) -> Batch:
        """The chunk's observation records. Only the rules for names and fleets apply to them."""
        rules, whole = self.rules, of_requests.chunk
        rows, records = list(of_requests.observations), list(of_requests.observations.values())
        chunk = Chunk(whole.origins[rows])
        errors = RowErrors(chunk, rules.show_content)
        names = ValueColumn([self._matched(record.observed) for record in records])
        batch = Batch(*self._read_names(names, self._observed, errors), chunk.origins)
        errors.reject(batch.nodes < 0, lambda _: Unusable("bad_node", "the name is blank."))
        if rules.fleet:
            labels = values_of(_column(whole, rules.fleet))
            chunk.columns[rules.fleet.name] = ValueColumn([labels[row] for row in rows])
            batch.fleet_names, batch.fleets = self._names(
                rules.fleet, self._fleets, "fleet", errors
            )
        if rules.time:
            batch.times = np.array([record.time for record in records], np.int64)
        batch.outcomes = np.full(len(rows), OBSERVED, np.uint8)
        batch.details = np.fromiter((record.counts() for record in records), object)
        batch = batch.take(errors.good).compact()
        batch.rejections = errors.rejections()
        return batch

    def _matched(self, name: str) -> str:
        """An observation may give the node's name either as requests do, or as it results."""
        with suppress(Unusable):
            return self._nodes.extracted(name)
        return name

    def filter(self, errors: RowErrors) -> None:
        for test in self.rules.filters:
            self._filter(test, errors)

    def times(self, errors: RowErrors) -> NDArray[np.int64] | None:
        field, chunk = self.rules.time, errors.chunk
        if field is None:
            return None
        form = self.rules.time_format if field.name != "kafka:timestamp" else "ms"
        times = self._times(chunk.columns.get(field.name), form, errors.good, errors)
        if form is None and len(times) and times.min() < SMALL_TIMES_MS:
            errors.note((times >= 0) & (times < SMALL_TIMES_MS), SMALL_TIMES)
        if not field.named and (events := chunk.events()):
            own = [_time_of(event, bool(self.rules.duration)) for event in events.values()]
            times, rows = times.copy(), list(events)
            times[rows] = np.where(times[rows] == NO_TIME, own, times[rows])
        if observed := errors.observations:
            times = times.copy()
            times[list(observed)] = [record.time for record in observed.values()]
        absent = times == NO_TIME
        if not absent.any():
            return times
        if chunk.record_times is not None and not field.named:
            times = np.where(absent, self._times(chunk.record_times, "ms", absent, errors), times)
            absent = times == NO_TIME
        if field.named or self.rules.needs_time:
            errors.reject_missing(absent, field, "missing_time")
        if absent.all():
            return None
        errors.note(absent, f"no {quoted(field.name)}, so it stayed behind the record before it.")
        return times

    def weights(
        self, errors: RowErrors, outcomes: Outcomes | None = None
    ) -> NDArray[np.float64] | None:
        """Each row's weight. Where a request's work is unknown, its outcome is marked ESTIMATED."""
        rules, size = self.rules, len(errors.chunk)
        default = USUAL_WORK if rules.work == "named" else 1.0
        default = default if rules.default_weight is None else rules.default_weight
        terms, work = self._terms(rules.weight, errors.chunk), self._work(errors)
        terms = terms if any(t.named or t.name in errors.chunk.columns for _, t in terms) else ()
        if not terms and work is None and outcomes is None:
            return None if default == 1 else np.full(size, default)
        unserved = np.zeros(size, np.bool_) if outcomes is None else outcomes > SERVED
        has_work = np.zeros(size, np.bool_) if work is None else ~np.isnan(work) & ~unserved
        weights, has_weight = self._sum(terms, errors, ~(unserved | has_work), default)
        if work is not None:
            if rules.work == "default":
                errors.note(has_work & ~has_weight, BY_WORK)
            weights, has_weight = np.where(has_weight, weights, work), has_weight | has_work
        has_weight &= ~unserved | (weights != 0)
        weights[~has_weight] = default
        if outcomes is not None and (rules.weight or rules.work):
            unknown = unserved if rules.default_weight is not None else outcomes != 0
            outcomes[unknown & ~has_weight] |= ESTIMATED
        errors.reject(np.abs(weights) > MAX_WEIGHT, lambda row: _bad_weight(weights[row].item()))
        if not rules.allow_negative:
            advice = "is negative. Only --demand inflight takes that, as the end of a request."
            errors.reject(
                weights < 0,
                lambda row: Unusable("negative_weight", f"the weight {weights[row]:g} {advice}"),
            )
        return weights if default != 1 or has_weight.any() else None

    def durations(self, errors: RowErrors) -> NDArray[np.int64] | None:
        terms = self._terms(self.rules.duration, errors.chunk)
        if not terms:
            return None
        total = np.zeros(len(errors.chunk))
        for sign, field in terms:
            unit = self.rules.unit_of(field)
            if len(terms) == 1:
                amounts = self._lengths(field, unit, errors)
            else:
                amounts = self._moments(field, unit, errors)
            errors.reject_missing(np.isnan(amounts), field, "missing_duration")
            total += sign * amounts
        errors.reject(
            ~((total >= 0) & (total <= MAX_DURATION_MS)),
            lambda row: _bad_duration(total[row].item() / 1000, "Check --duration-field."),
        )
        return np.rint(np.where(errors.good, total, 0)).astype(np.int64)

    def _sum(
        self, terms: Terms, errors: RowErrors, needed: Mask, default: float
    ) -> tuple[NDArray[np.float64], Mask]:
        """The sum of the weight's terms, and the rows that have any. `needed` rows need all."""
        weights, has_weight = np.zeros(len(needed)), np.zeros(len(needed), np.bool_)
        for factor, term in terms:
            amounts = self._amounts(term, errors, self._weight, 1.0, -MAX_WEIGHT, MAX_WEIGHT)
            absent = np.isnan(amounts)
            if term.named and self.rules.default_weight is None:
                advice = " For requests that log none, give --default-weight."
                errors.reject_missing(absent & needed, term, "missing_weight", advice)
            elif not term.named:
                errors.note(
                    absent & needed, f"no {quoted(term.name)}, so it counted as {default:g}."
                )
            else:
                errors.note(absent & needed, f"no {quoted(term.name)} for the weight.")
            amounts[absent] = 0
            weights += factor * amounts
            has_weight |= ~absent
        return weights, has_weight

    def _work(self, errors: RowErrors) -> NDArray[np.float64] | None:
        """`llm_work` of each row's tokens, with NaN where it has none. None if no row has any."""
        known, chunk = self.rules.known, errors.chunk
        events = chunk.events() if self.rules.work else {}
        if not (events or chunk.columns.keys() & known.prompt):
            return None
        tokens = np.full((4, len(chunk)), np.nan)
        tokens[:, list(events)] = (
            np.array(
                [
                    (e.prompt_tokens, e.output_tokens, e.cached_tokens, e.weight)
                    for e in events.values()
                ],
                np.float64,
            )
            .reshape(-1, 4)
            .T
        )
        for counts, names in zip(tokens, (known.prompt, known.output, known.cached), strict=False):
            for field in (Field(name, "weight-field") for name in names if name in chunk.columns):
                if (rows := np.isnan(counts)).any():
                    read = self._amounts(field, errors, self._tokens, 1.0, 0, MAX_WEIGHT, rows)
                    counts[rows] = read[rows]
        prompt, output, cached = tokens[0], np.nan_to_num(tokens[1]), np.nan_to_num(tokens[2])
        # A gateway logs 0 tokens where it does not know them.
        prompt[prompt + output == 0] = np.nan
        arrays: Any = prompt, output, np.minimum(cached, prompt)
        return np.where(np.isnan(tokens[3]), llm_work(*arrays), tokens[3])

    def _tokens(self, value: object) -> float:
        """Some gateways write -1 for tokens that they have not counted."""
        return count if (count := self._weight(value)) >= 0 else math.nan

    def _terms(self, terms: Terms, chunk: Chunk) -> Terms:
        for _, field in terms:
            if field.part_of in chunk.columns:
                return self.rules.whole_names[field.flag]
        return terms

    def _lengths(self, field: Field, unit: str | None, errors: RowErrors) -> NDArray[np.float64]:
        """A field's durations in milliseconds. Where no unit is declared, say which was assumed."""
        chunk = errors.chunk
        of_envoy = np.zeros(len(chunk), np.bool_)
        for sign in self.rules.envoy_signs:
            if sign in chunk.columns:
                values, codes = chunk.columns[sign].distinct()
                of_envoy |= np.array([value not in (None, "") for value in values])[codes]
        amounts = np.full(len(chunk), np.nan)
        for rows, assumed, why in (
            (of_envoy, "ms", "was read as milliseconds, as Envoy and Istio log it."),
            (~of_envoy, unit or "s", "has no unit, and was read as seconds."),
        ):
            if not rows.any():
                continue
            parse = partial(self._duration, assumed)
            read = self._amounts(field, errors, parse, UNIT_MS[assumed], 0, MAX_DURATION_MS, rows)
            amounts[rows] = read[rows]
            if not unit:
                self._note_unit(field, rows, why, errors)
        return amounts

    def _moments(self, field: Field, unit: str | None, errors: RowErrors) -> NDArray[np.float64]:
        """One side of a difference in milliseconds. It is a time, or else a duration."""
        form, zone, column = self.rules.time_format, self.rules.zone, _column(errors.chunk, field)
        amounts = np.full(len(errors.chunk), np.nan)
        if not unit and form in (None, *PER_SECOND) and (fast := column.times(form, zone)):
            amounts = np.where(fast[1] & (fast[0] >= SMALL_TIMES_MS), fast[0], np.nan)

        def parse(value: object) -> float:
            if is_blank(value):
                return math.nan
            length = duration_ms(value, unit or "s", self.hints)
            is_length = unit or math.isnan(plain_number(value)) or not form
            if is_length and abs(length) < (math.inf if unit else SMALL_TIMES_MS):
                return length
            return time_ms(value, form, zone, self.hints.dates)

        errors.parse_rows(column, np.isnan(amounts), parse, amounts)
        if not unit and not form:
            why = "has no unit, and was read as seconds."
            self._note_unit(field, amounts < SMALL_TIMES_MS, why, errors)
        return amounts

    def _note_unit(self, field: Field, rows: Mask, why: str, errors: RowErrors) -> None:
        """Report an assumed unit, unless the values have their own, as `250ms` has."""
        if (rows := rows & errors.good).any():
            (first,), _ = _column(errors.chunk, field).distinct(np.flatnonzero(rows)[:1])
            if not isinstance(first, str) or not re.search("[:a-df-zA-DF-Z]", first):
                errors.note(rows, f"{quoted(field.name)} {why} For another, give --duration-unit.")

    def _filter(self, test: Filter, errors: RowErrors) -> None:
        def passes(value: object) -> bool:
            # A list such as 1,234 must not make a test for equality fail as ambiguous.
            amount = scaled_number(value, self.hints) if test.orders else plain_number(value)
            return test.passes(as_text(value) or "", amount)

        column, size = _column(errors.chunk, test.field), len(errors.chunk)
        passed = np.zeros(size, np.bool_)
        if test.field.name not in errors.chunk.columns:
            errors.note(errors.good, f"no {quoted(test.field.name)} for --where to test.")
        errors.parse_rows(column, errors.good, passes, passed)
        errors.reject(~passed, lambda _: FILTERED)

    def _names(
        self, field: Field, reader: NameReader, what: str, errors: RowErrors
    ) -> tuple[list[str], NDArray[np.int32]]:
        column = _column(errors.chunk, field)
        if reader is self._nodes and self.rules.node_is_model and (events := errors.chunk.events()):
            items = list(values_of(column))
            for row, event in events.items():
                items[row] = event.model if items[row] in (None, "") else items[row]
            column = ValueColumn(items)
        names, codes = self._read_names(column, reader, errors)
        errors.reject_missing(codes == NameReader.ABSENT, field, f"missing_{what}")
        return names, codes

    def _read_names(
        self, column: Column, reader: NameReader, errors: RowErrors
    ) -> tuple[list[str], NDArray[np.int32]]:
        if errors.left_out:  # Their names may be junk, of which nothing is to be remembered.
            values, of_good = column.distinct(np.flatnonzero(errors.good))
            values, codes = values or [None], np.zeros(len(errors.chunk), np.int32)
            codes[errors.good] = of_good
        else:
            values, codes = column.distinct()
        names, renumbered, refused = reader.read(values)
        if renumbered is None:
            return names, codes
        result = renumbered[codes]
        if refused:
            errors.reject(result == NameReader.REFUSED, lambda row: refused[codes[row]])
        return names, result

    def _times(
        self, column: Column | None, form: str | None, rows: Mask, errors: RowErrors
    ) -> NDArray[np.int64]:
        zone, dates = self.rules.zone, self.hints.dates

        def parse(value: object) -> int:
            return NO_TIME if is_blank(value) else time_ms(value, form, zone, dates)

        times = np.full(len(rows), NO_TIME, np.int64)
        if column is None:
            return times
        if (form is None or form in PER_SECOND) and (fast := column.times(form, zone)):
            if fast[1].all():
                return fast[0]
            times, rows = np.where(fast[1], fast[0], times), rows & ~fast[1]
        errors.parse_rows(column, rows, parse, times)
        return times

    def _amounts(
        self,
        field: Field,
        errors: RowErrors,
        parse: Callable[[object], float],
        scale: float,
        least: float,
        most: float,
        rows: Mask | bool = True,
    ) -> NDArray[np.float64]:
        """A field's numbers, all within limits, with NaN where there is none."""
        column = _column(errors.chunk, field)
        fast = column.numbers(points=self.hints.point.choice == "point")
        with np.errstate(over="ignore"):
            amounts = np.full(len(errors.chunk), np.nan) if fast is None else fast * scale
        unread = ~((amounts >= least) & (amounts <= most))
        amounts[unread] = np.nan
        errors.parse_rows(
            column,
            unread & rows,
            lambda value: math.nan if is_blank(value) else parse(value),
            amounts,
        )
        return amounts

    def _weight(self, value: object) -> float:
        weight = scaled_number(value, self.hints)
        if not abs(weight) <= MAX_WEIGHT:
            raise _bad_weight(value)
        return weight

    def _duration(self, unit: str, value: object) -> float:
        duration = duration_ms(value, unit, self.hints)
        if not 0 <= duration <= MAX_DURATION_MS:
            raise _bad_duration(value, "Check --duration-unit.")
        return duration


def _column(chunk: Chunk, field: Field) -> Column:
    return chunk.columns.get(field.name) or ValueColumn([None] * len(chunk))


def _time_of(event: RequestEvent, at_start: bool) -> int:
    """An event counts when it happened, so that a long request does not look late."""
    first, second = (event.arrived, event.ended) if at_start else (event.ended, event.arrived)
    return first or second or NO_TIME


def _bad_weight(weight: object) -> Unusable:
    detail = f"{described(weight)} is not a weight, which is a number of at most {MAX_WEIGHT:g}."
    return Unusable("bad_weight", detail, weight)


def _bad_duration(value: object, advice: str) -> Unusable:
    days = MAX_DURATION_MS // 86_400_000
    detail = f"{described(value)} is not a duration from 0 to {days} days. {advice}"
    return Unusable("bad_duration", detail, value)
