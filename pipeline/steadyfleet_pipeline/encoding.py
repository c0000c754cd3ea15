"""Turning bytes that a user wrote into text."""

import logging
from typing import NamedTuple

from steadyfleet_pipeline.errors import Failure

# The library logs a false warning about input that is only a byte order mark.
logging.getLogger("bs4.dammit").setLevel(logging.ERROR)


class Decoded(NamedTuple):
    text: str
    encoding: str


def decode(data: bytes) -> Decoded:
    r"""Read bytes in the encoding of their byte order mark, or else as UTF-8 or Windows-1252.

    The encodings are tried in a fixed order, because statistical detectors misread text as short
    as a node's name. Latin-1 accepts the five bytes that Windows-1252 lacks, so this never fails.

    >>> decode(b"Z\xfcrich")
    Decoded(text='Zürich', encoding='cp1252')
    """
    if data.isascii():  # Importing the library takes longer than reading most files.
        return Decoded(data.decode(), "utf-8")
    from bs4 import UnicodeDammit

    result = UnicodeDammit(data, user_encodings=("utf-8", "cp1252", "latin-1"))
    return Decoded(str(result.unicode_markup), str(result.original_encoding))


def read_text(path: str, where: str, failure: type[Failure], max_bytes: int = 1 << 16) -> str:
    """The start of a file. An error calls it `where`, since a path may be a misplaced secret."""
    try:
        with open(path, "rb") as file:
            return decode(file.read(max_bytes)).text
    except OSError as error:
        raise failure(f"{where}: {error.strerror}. Check the path.") from None
