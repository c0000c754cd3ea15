"""The input options, checked: how a record becomes a request, in a topic and a file alike."""

import fnmatch
import math
import operator
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from typing import Any, Literal
from zoneinfo import ZoneInfo

from steadyfleet.internal import MAX_WEIGHT
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.reading.fields import (
    HEADER,
    KEY,
    NO_KNOWN_FIELDS,
    TIMESTAMP,
    Field,
    KnownFields,
    known_fields,
)
from steadyfleet_pipeline.reading.registry import RegistryClient
from steadyfleet_pipeline.reading.values.numbers import UNITS
from steadyfleet_pipeline.reading.values.text import as_text, plain_spaces
from steadyfleet_pipeline.reading.values.times import NAMED_FORMATS
from steadyfleet_pipeline.settings.config import Config, dashed, parse
from steadyfleet_pipeline.settings.fleets import node_aliases
from steadyfleet_pipeline.settings.input_options import InputOptions
from steadyfleet_pipeline.settings.matching import listed_globs

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TEST = re.compile(r"(.+?)(!=|<=|>=|==|=|<|>)(.*)", re.DOTALL)
_MINUS = re.compile(r"(?<=\S)\s+[-−]\s+")
"""It needs its spaces, because names hold hyphens."""
_LLM_WORK = re.compile(r"llm_work(?:\s*\((.*)\))?", re.DOTALL)
_MODEL_ASKED = re.compile(r"(?:(.*)\.)?(?:model_group|gen_ai\.request\.model)")

Terms = tuple[tuple[float, Field], ...]


@dataclass(frozen=True, slots=True)
class Filter:
    """One `--where`: a match against globs, or a comparison with a number."""

    field: Field
    sign: str
    wanted: re.Pattern[str] | float

    @property
    def orders(self) -> bool:
        return isinstance(self.wanted, float)

    def passes(self, text: str, amount: float) -> bool:
        """`amount` is the text as a number, or NaN."""
        if isinstance(self.wanted, float):
            return bool(_COMPARISONS[self.sign](amount, self.wanted))
        spellings = text, *_as_number(amount)
        return any(map(self.wanted.match, spellings)) != (self.sign == "!=")


@dataclass(frozen=True, slots=True)
class Rules:
    """How to find the node, time, weight, duration and fleet in a record."""

    node: Field
    node_pattern: re.Pattern[str] | None
    only_nodes: re.Pattern[str] | None
    ignore_nodes: re.Pattern[str] | None
    aliases: dict[str, str]
    """The node that each alias stands for, by whose name the two filters test it too."""
    time: Field | None
    """None where the input's times are to be ignored."""
    time_format: str | None
    zone: tzinfo
    weight: Terms
    """The terms of the sum, each a factor and a field."""
    work: Literal["named", "default"] | None
    """Tokens give the weight: by `--weight-field llm_work`, or where a record has no weight."""
    default_weight: float | None
    decimal_mark: str | None
    duration: Terms
    """No term, a field, or the difference of two."""
    duration_unit: str | None
    whole_names: dict[str, Terms]
    """By flag, the terms that count instead if a field's own name holds the ` - ` in them."""
    events_field: str | None
    line_pattern: re.Pattern[str] | None
    filters: tuple[Filter, ...]
    fleet: Field | None
    id: Field | None
    registry: RegistryClient | None
    show_content: bool
    """True if the user has asked for rejected records to be quoted."""
    known: KnownFields = NO_KNOWN_FIELDS
    named_known: tuple[Field, ...] = ()
    """The fields of `known` that flags name."""
    needs_time: bool = False
    """True if a record without a time is rejected."""
    allow_negative: bool = False
    """True if a negative weight is accepted, as the end of a request."""
    other_nodes: tuple[str, ...] = ()
    """Further fields that show a list to be one of events, while the node's field is unknown."""

    def without_default_node(self) -> "Rules":
        """The rules for `send` and `init`, whose records need not have a field called `node`."""
        return replace(self, node=replace(self.node, expected=self.node.named))

    @property
    def node_is_model(self) -> bool:
        """True if a gateway's event that lacks the node's field counts for the model asked for."""
        return not self.node.named or bool(_MODEL_ASKED.fullmatch(self.node.name))

    @property
    def envelope(self) -> str:
        """The field that holds the node's, as `log` holds `log.model`. Empty if there is none."""
        if model := _MODEL_ASKED.fullmatch(self.node.name):
            return model[1] or ""
        return self.node.name.rpartition(".")[0] if self.node.in_value else ""

    @property
    def unnamed(self) -> list[str]:
        """The known fields that are looked for beside `fields`, in their exact spelling."""
        named = {one.name for one in self.fields}
        return [name for name in self.known.names if name not in named]

    @property
    def fields(self) -> list[Field]:
        """Every field that is read, each once. It is expected if any flag that names it says so."""
        used = [self.node, self.time, *(term for _, term in self.duration), self.fleet]
        used += [self.id, *self.named_known]
        used += [term for _, term in self.weight] + [test.field for test in self.filters]
        used += [
            replace(term, named=False, expected=False)
            for terms in self.whole_names.values()
            for _, term in terms
        ]
        used += [Field(name, "duration-field", False, False) for name in self.envoy_signs]
        by_name: dict[str, Field] = {}
        for one in sorted(filter(None, used), key=lambda one: not one.expected):
            by_name.setdefault(one.name, one)
        return list(by_name.values())

    @property
    def envoy_signs(self) -> list[str]:
        """The fields that show that a `duration` beside them is Envoy's, which is in ms."""
        if self.duration_unit or len(self.duration) != 1:
            return []
        outer, dot, name = self.duration[0][1].name.rpartition(".")
        signs = ("upstream_cluster", "response_flags") if name.lower() == "duration" else ()
        return [outer + dot + sign for sign in signs]

    @property
    def value_name(self) -> str:
        """The field that is given the value of a sample, in formats where that has no name."""
        return self.weight[0][1].name if len(self.weight) == 1 else "value"

    def unit_of(self, field: Field) -> str | None:
        """The declared unit, or that which ends a name: `latency_ms`, `waitMs`, `wait (min)`."""
        words = re.findall(r"[A-Z]?[a-zµ]+|[A-Z]+", field.name)
        return self.duration_unit or (UNITS.get(words[-1].lower()) if words else None)

    @classmethod
    def from_config(
        cls, config: Config, needs_time: bool = False, allow_negative: bool = False
    ) -> "Rules":
        options = config.read(InputOptions)
        parser = _OptionParser(config, options)
        time = parser.unless_none("time-field", options.time_field)
        if time is None and needs_time:
            raise parser.error("time-field", "this demand follows the clock, so it needs times")
        (weight, whole_weight), (duration, whole_duration) = parser.weight(), parser.duration()
        tokens = parser.tokens()
        work: Literal["named", "default"] | None = None if tokens is None else "named"
        tables = (config.given, *(dashed(t, "") for t in config.tables.get("fleets", {}).values()))
        are_sums = any("row-span" in table for table in tables)
        # A sum is no single request, and under `inflight` a capacity counts requests.
        if "weight-field" not in config.given and not (are_sums or allow_negative):
            work = "default"
        # An end must not be left out once its start has counted.
        status = "none" if are_sums or (allow_negative and not duration) else options.status_field
        rules = cls(
            node=replace(parser.field("node-field", options.node_field), expected=True),
            node_pattern=parser.pattern("node-pattern", options.node_pattern),
            only_nodes=globs(options.only_nodes),
            ignore_nodes=globs(options.ignore_nodes),
            aliases=node_aliases(config),
            time=time,
            time_format=parser.time_format(),
            zone=parser.zone(),
            weight=weight,
            work=work,
            default_weight=parser.default_weight(),
            decimal_mark=options.decimal_mark,
            duration=duration,
            duration_unit=options.duration_unit,
            whole_names={"weight-field": whole_weight, "duration-field": whole_duration},
            events_field=options.events_field,
            line_pattern=parser.line_pattern(),
            filters=tuple(map(parser.filter, options.where)),
            fleet=parser.if_given("fleet-field", options.fleet_field),
            id=parser.optional("id-field", options.id_field),
            registry=RegistryClient.from_config(config),
            show_content=options.show_content,
            needs_time=needs_time,
            allow_negative=allow_negative,
        )
        status_field = parser.optional("status-field", status)
        named = (*filter(None, [status_field]), *(tokens or ()))
        known = known_fields(
            rules.envelope,
            (one.name for one in (*rules.fields, *named)),
            status and (status_field.name if status_field else ""),
            None if work and not tokens else tuple(one.name for one in tokens or ()),
        )
        return replace(rules, known=known, named_known=named)

    @classmethod
    def of(cls, needs_time: bool = False, allow_negative: bool = False, **flags: Any) -> "Rules":
        """Rules from keywords, such as `node_field="station"`."""
        options = {option.name: option for option in InputOptions.options}
        dashed = {key.replace("_", "-"): raw for key, raw in flags.items()}
        given = {name: parse(options[name], raw, f"--{name}") for name, raw in dashed.items()}
        return cls.from_config(Config(options, given), needs_time, allow_negative)


def globs(patterns: Iterable[str]) -> re.Pattern[str] | None:
    """One expression for any of these globs, each of which may be a list with commas."""
    each = listed_globs(map(plain_spaces, patterns))
    if not each:
        return None
    return re.compile("|".join(f"{re.escape(one)}\\Z|{fnmatch.translate(one)}" for one in each))


def _as_number(amount: float) -> list[str]:
    """The one spelling of a number. A long id has none, because a float would round it."""
    return [str(as_text(amount))] if abs(amount) < 1e15 else []


def _finite(text: str) -> float | None:
    try:
        value = float(text)
    except ValueError:
        return None
    return value if math.isfinite(value) else None


@dataclass(frozen=True, slots=True)
class _OptionParser:
    """Parses the options that need more than a simple conversion."""

    config: Config
    options: InputOptions

    def error(self, name: str, problem: str) -> UsageError:
        return UsageError(f"{self.config.sources.get(name, '--' + name)}: {problem}.")

    def field(self, flag: str, text: str) -> Field:
        name = text.strip()
        if not name:
            raise self.error(flag, "the field's name is empty")
        in_record = name in (KEY, TIMESTAMP) or name.startswith((KEY + ".", HEADER))
        if name.startswith("kafka:") and not in_record:
            raise self.error(flag, f"expected {KEY}, {HEADER}NAME or {TIMESTAMP}, not {name!r}")
        named = flag in self.config.given
        return Field(name, flag, named, expected=named)

    def if_given(self, flag: str, text: str | None) -> Field | None:
        return self.field(flag, text) if text else None

    def unless_none(self, flag: str, text: str) -> Field | None:
        return None if text == "none" else self.field(flag, text)

    def optional(self, flag: str, text: str | None) -> Field | None:
        """A field that the input must have, but that any one record may lack."""
        return replace(self.field(flag, text), expected=False) if text and text != "none" else None

    def tokens(self) -> list[Field] | None:
        """The fields in `llm_work(prompt, output, cached)`. None for another kind of weight."""
        if not (call := _LLM_WORK.fullmatch(self.options.weight_field.strip())):
            return None
        names = [] if call[1] is None else call[1].split(",")
        if len(names) not in (0, 2, 3):
            raise self.error("weight-field", "expected llm_work(PROMPT, OUTPUT[, CACHED])")
        return [replace(self.field("weight-field", name), expected=False) for name in names]

    def line_pattern(self) -> re.Pattern[str] | None:
        # Fluent Bit, Logstash and Vector write a named group without the P.
        text = re.sub(r"\(\?<(?=\w)", "(?P<", self.options.line_pattern or "")
        if (pattern := self.pattern("line-pattern", text)) and not pattern.groupindex:
            raise self.error("line-pattern", r"name the fields, as in 'model=(?P<node>\S+)'")
        return pattern

    def pattern(self, flag: str, text: str | None) -> re.Pattern[str] | None:
        if not text:
            return None
        import regex

        try:
            # `re` defines the syntax, but `TimedPattern` runs the pattern with `regex`.
            pattern = re.compile(text)
            regex.compile(text)
        except (re.error, regex.error, OverflowError, RecursionError) as error:
            raise self.error(flag, f"not a regular expression: {error}") from None
        return pattern

    def time_format(self) -> str | None:
        text = self.options.time_format
        if text is None or text.lower() in NAMED_FORMATS:
            return text and text.lower()
        if text in ("µs", "μs", "%s"):
            return "s" if text == "%s" else "us"
        text = text.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
        try:
            written = datetime(2026, 1, 5, tzinfo=UTC).strftime(text)
            if datetime.strptime(written, text).year == 2026:  # noqa: DTZ007
                return text
        except (ValueError, re.error):
            pass
        raise self.error(
            "time-format",
            f"expected {', '.join(NAMED_FORMATS)}, or a strptime pattern with a year such as"
            f" '%d.%m.%Y %H:%M', not {text!r}",
        )

    def zone(self) -> tzinfo:
        flag = "input-timezone" if self.options.input_timezone else "timezone"
        name = self.config.given.get(flag, "UTC")
        try:
            return UTC if name.upper() == "UTC" else ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise self.error(flag, f"expected a zone such as Europe/Paris, not {name!r}") from None

    def weight(self) -> tuple[Terms, Terms]:
        """The terms, and the terms if ` - ` is part of a name."""
        text = self.options.weight_field
        terms: list[tuple[float, Field]] = []
        whole: list[tuple[float, Field]] = []
        for summand in text.split("+") if text != "none" and self.tokens() is None else ():
            as_one = self._term(summand)
            whole += filter(None, [as_one])
            for at, part in enumerate(parts := _MINUS.split(summand)):
                if not (term := self._term(part)):
                    raise self.error(
                        "weight-field",
                        "expected fields with factors, such as 'input_tokens + 4*output_tokens',"
                        f" not {part.strip()!r}",
                    )
                part_of = as_one[1].name if as_one and len(parts) > 1 else ""
                terms.append((-term[0] if at else term[0], replace(term[1], part_of=part_of)))
        return tuple(terms), tuple(whole) if any(field.part_of for _, field in terms) else ()

    def _term(self, text: str) -> tuple[float, Field] | None:
        parts = text.split("*")
        # A column may be called 2024.
        names = [part for part in parts if len(parts) == 1 or _finite(part) is None]
        factor = math.prod(float(part) for part in parts if part not in names)
        if len(names) != 1 or not abs(factor) <= MAX_WEIGHT:
            return None
        return float(factor), self.field("weight-field", names[0])

    def duration(self) -> tuple[Terms, Terms]:
        """As for the weight."""
        if not (whole := self.if_given("duration-field", self.options.duration_field)):
            return (), ()
        if len(names := _MINUS.split(whole.name, 1)) == 1:
            return ((1, whole),), ()
        end, start = (replace(self.field(whole.flag, name), part_of=whole.name) for name in names)
        return ((1, end), (-1, start)), ((1, whole),)

    def default_weight(self) -> float | None:
        text = self.options.default_weight
        if text is None:
            return None
        weight = _finite(text)
        if weight is None or not 0 <= weight <= MAX_WEIGHT:
            raise self.error("default-weight", f"expected 0 to {MAX_WEIGHT:g}, not {text!r}")
        return weight

    def filter(self, text: str) -> Filter:
        if test := _TEST.fullmatch(text):
            name, sign, value = test.groups()
            numbers = [_finite(one) for one in listed_globs([value])]
            spellings = [text for one in numbers if one is not None for text in _as_number(one)]
            wanted = _finite(value) if sign in _COMPARISONS else globs([value.strip(), *spellings])
            if wanted is not None:
                return Filter(self.field("where", name), sign, wanted)
        raise self.error(
            "where", f"expected a test such as method=POST, status!=4* or bytes>0, not {text!r}"
        )
