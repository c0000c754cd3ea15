"""What a query tells of itself: whether it gives rates or increases, and of which counters."""

from contextlib import suppress
from typing import NamedTuple

import promql_parser as promql

from steadyfleet.internal import show_duration
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.output.text import plain

_RATES = ("rate", "irate")
_KEEP_THE_UNIT = {
    *("sum", "avg", "min", "max", "topk", "bottomk", "round", "ceil", "floor", "abs"),
    *("clamp", "clamp_min", "clamp_max", "label_replace", "label_join"),
    *("histogram_sum", "histogram_count", "avg_over_time", "max_over_time", "last_over_time"),
}
_COMPARISONS = (">", ">=", "<", "<=", "==", "!=")
_FILTERS = ("and", "unless", *_COMPARISONS)


class _Unit(NamedTuple):
    per_ms: int
    scaled: bool = False
    """Every term has a factor. `60 * rate(...)` may be a weight, or a change to minutes."""


def value_span(query: str, stated: int | None) -> int:
    """The milliseconds whose work one value counts. `stated` is what the user said, if anything.

    >>> value_span("sum by (model) (rate(input_total[5m]) + 4 * rate(output_total[5m]))", None)
    1000
    >>> value_span("increase(requests_total[5m])", None)
    300000
    """
    try:
        expr = promql.parse(query)
        # A counter less its earlier value is the work in a time that only the user knows.
        unit = None if any(map(_subtracts_the_past, _parts(query))) else _unit(expr)
    except (ValueError, RecursionError) as error:
        if stated is None:
            raise UsageError(
                f"--query: {plain(error)[:200]}. If your server does take this query, also say"
                " with --query-per how much time a value covers: 1s for a rate."
            ) from None
        return stated
    if unit is None or unit.scaled:
        if stated is None:
            raise UsageError(
                "--query does not show whether its values are rates or sums. Give --query-per 1s"
                " if each is the work in a second, or --query-per 1m if it is that in a minute."
            )
        return stated
    if stated not in (None, unit.per_ms):
        raise UsageError(
            f"each value of --query is the work in {show_duration(unit.per_ms)}, and --query-per"
            " says otherwise. Leave --query-per out."
        )
    return unit.per_ms


def counters_in(query: str) -> list[str]:
    """The selectors whose present rate or increase the query takes.

    >>> counters_in('rate(a{job="x"}[1m]) + increase(b[5m]) + rate(b[1m]) + rate(c[1m] offset 1d)')
    ['a{job="x"}', 'b{}']
    """
    selectors = (window.vector_selector for window in _windows(query))
    return list(dict.fromkeys(str(each) for each in selectors if not each.offset))


def longest_window(query: str) -> int:
    """The milliseconds over which the query takes a rate or an increase, or 0 if it takes none."""
    return round(1000 * max((each.range.total_seconds() for each in _windows(query)), default=0))


def drops_by_value(query: str) -> bool:
    """True if the query leaves out a series for its value, so that absence is no sign of a fault.

    >>> drops_by_value("sum by (a) (rate(x[1m]) > 0)"), drops_by_value("sum by (a) (rate(x[1m]))")
    (True, False)
    """
    for part in _parts(query):  # The outermost part comes first.
        if isinstance(part, promql.AggregateExpr) and str(part.op) in ("topk", "bottomk"):
            return True
        if not isinstance(part, promql.ParenExpr | promql.AggregateExpr):
            return isinstance(part, promql.BinaryExpr) and str(part.op) in _COMPARISONS
    return False


def _parts(query: str) -> list[promql.Expr]:
    """Every expression in the query, or none if it is in a dialect that we cannot parse."""
    parts: list[promql.Expr] = []
    with suppress(ValueError, RecursionError):
        promql.walk(promql.parse(query), parts.append)
    return parts


def _windows(query: str) -> list[promql.MatrixSelector]:
    calls = (part for part in _parts(query) if isinstance(part, promql.Call))
    arguments = (call.args[0] for call in calls if call.func.name in (*_RATES, "increase"))
    return [each for each in arguments if isinstance(each, promql.MatrixSelector)]


def _subtracts_the_past(expr: promql.Expr) -> bool:
    if not (isinstance(expr, promql.BinaryExpr) and str(expr.op) == "-"):
        return False
    past = expr.rhs
    if isinstance(past, promql.Call) and past.func.name == "last_over_time":
        past = getattr(past.args[0], "vector_selector", past)
    return isinstance(past, promql.VectorSelector) and bool(past.offset)


def _unit(expr: promql.Expr) -> _Unit | None:
    match expr:
        case promql.ParenExpr() | promql.SubqueryExpr():
            return _unit(expr.expr)
        case promql.AggregateExpr() if str(expr.op) in _KEEP_THE_UNIT:
            return _unit(expr.expr)
        case promql.Call() if expr.func.name in _KEEP_THE_UNIT:
            return _unit(expr.args[0])
        case promql.Call() if expr.func.name in _RATES:
            return _Unit(1000)
        case promql.Call() if expr.func.name == "increase":
            return _Unit(round(expr.args[0].range.total_seconds() * 1000))
        case promql.BinaryExpr():
            return _combined(str(expr.op), expr.lhs, expr.rhs)
        case promql.VectorSelector() if (expr.name or "").endswith("_total"):
            raise UsageError(
                f"--query: {expr.name} is a counter, which holds all the work since its process"
                f" began. Write rate({expr.name}[1m])."
            )
    return None


def _combined(operator: str, left: promql.Expr, right: promql.Expr) -> _Unit | None:
    if operator in _FILTERS:
        return _unit(left)
    if operator == "*" and isinstance(left, promql.NumberLiteral):
        left, right = right, left
    if operator in ("*", "/") and isinstance(right, promql.NumberLiteral):
        return (unit := _unit(left)) and unit._replace(scaled=True)
    if operator not in ("+", "-", "or"):
        return None
    one, other = _unit(left), _unit(right)
    if one is None or other is None:
        return None
    if one.per_ms == other.per_ms:
        return _Unit(one.per_ms, one.scaled and other.scaled)
    if one.scaled or other.scaled:
        return None
    raise UsageError(
        f"--query mixes the work in {show_duration(one.per_ms)} with the work in"
        f" {show_duration(other.per_ms)}. Use rate() for every term."
    )
