"""Flags that are no settings, such as `demo --seconds`, read by the settings' parsers."""

import argparse
import contextlib
import math
from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value")


def flag(parse: Callable[[str], Value]) -> Callable[[str], Value]:
    """Make an option's parser into a `type` for argparse, which keeps its message."""

    def convert(text: str) -> Value:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"expected {error}, not {text[:80]!r}") from None

    return convert


def positive_number(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ValueError("a number above 0")
