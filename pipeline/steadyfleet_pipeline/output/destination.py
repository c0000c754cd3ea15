"""Writing the result of a long run, and finding out beforehand whether that will work."""

import os
from collections.abc import Iterable
from pathlib import Path

from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.output.text import plain


def check_destination(flag: str, path: str, inputs: Iterable[str | None]) -> None:
    where, folder = f"{flag} {plain(path)}", os.path.dirname(path) or "."
    if path == "-" or os.path.isdir(path):
        raise UsageError(f"{where}: give the name of a file.")
    if not os.path.isdir(folder):
        raise UsageError(f"{where}: there is no folder {plain(folder)}. Create it first.")
    exists = os.path.exists(path)
    if not os.access(path if exists else folder, os.W_OK):
        raise UsageError(f"{where}: no permission to write there. Choose another place.")
    if exists and any(f and os.path.exists(f) and os.path.samefile(f, path) for f in inputs):
        raise UsageError(f"{where}: this would overwrite an input. Choose another name.")


def write_text(flag: str, path: str, text: str) -> None:
    try:
        Path(path).write_text(text, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise Failure(f"{flag} {plain(path)}: {error.strerror}. Choose another place.") from None
