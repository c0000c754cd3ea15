"""Rates and increases are told apart from the query, or else the user is asked."""

import pytest

from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.prometheus.promql import value_span


@pytest.mark.parametrize(
    ("query", "seconds"),
    [
        ("sum by (model) (rate(a_total[5m]))", 1),
        ("sum(irate(a_total[5m] offset 1h)) by (model) > 0", 1),
        ("sum(increase(a_total[90s])) by (model)", 90),
        ("rate(a[1m]) + rate(b[5m]) * 4", 1),
        ('rate(a[1m]) or label_replace(9 * rate(b[1m]), "x", "$1", "y", "(.+)")', 1),
        ('increase(a{path="rate(b[1m])"}[1h]) and on (model) rate(c[1m]) > 0 # rate(', 3600),
        ("max_over_time(rate(a[1m])[5m:])", 1),
    ],
)
def test_the_query_says_what_a_value_covers(query, seconds):
    assert value_span(query, None) == value_span(query, seconds * 1000) == seconds * 1000
    with pytest.raises(UsageError, match="--query-per says otherwise"):
        value_span(query, 7000)


@pytest.mark.parametrize(
    "query",
    [
        "model:tokens:rate5m",
        "60 * sum(rate(a[1m]))",
        "increase(a[1m]) / 60",
        "60 * rate(a[1m]) + increase(b[1m])",
        "rate(a[1m]) / rate(b[1m])",
        "count(rate(a[1m]))",
        "sum_over_time(rate(a[1m])[5m:])",
        "a_total - last_over_time(a_total[1h] offset 1m) >= 0 or a_total",
        "sum by (model) (a_total - a_total offset 1m)",
        "rate(a)",  # MetricsQL
    ],
)
def test_where_it_does_not_the_user_must(query):
    with pytest.raises(UsageError, match="--query-per"):
        value_span(query, None)
    assert value_span(query, 60_000) == 60_000


@pytest.mark.parametrize("stated", [None, 1000])
@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ("sum by (model_name) (vllm:prompt_tokens_total)", "is a counter"),
        ("rate(a[1m]) + increase(b[1m])", "mixes the work in 1s with the work in 1m"),
        ("increase(a[5m]) or increase(b[1m])", "mixes"),
    ],
)
def test_counters_and_mixtures_are_refused(query, reason, stated):
    with pytest.raises(UsageError, match=reason):
        value_span(query, stated)
