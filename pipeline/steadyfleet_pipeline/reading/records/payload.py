"""Parsing one record's value, in any envelope. The fast paths must agree with this slow path."""

import base64
import json
import re
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from steadyfleet_pipeline.reading.records.avro import AvroDecoder
from steadyfleet_pipeline.reading.rejections import Unusable, described
from steadyfleet_pipeline.reading.values.text import escaped, value_text

MAX_RECORD_BYTES = 16 << 20
MAX_DEPTH = 500
SAFE_BYTES = 2 * MAX_DEPTH
"""Valid JSON no longer than this is within both limits."""
PREFIX_BYTES = {b"\0": 5, b"\1": 17}
"""The size of a Schema Registry prefix, by its first byte: 0 for an id, and 1 for a GUID."""

WE_READ = "We read JSON, Avro, lines of logs, and OpenTelemetry logs and spans."
TOO_LARGE = Unusable("too_large", f"the record is over {MAX_RECORD_BYTES >> 20} MiB.")
TOO_DEEP = Unusable("too_deep", f"the record is nested over {MAX_DEPTH} levels deep.")

_OTHER_FORMATS = [
    (re.compile(start), name)
    for start, name in (
        (rb"Obj\x01", "an Avro container file"),
        (rb"\xc3\x01", "Avro's single-object encoding"),
        (rb"\x03[\x00\x05]", "in AWS Glue's framing"),
        (rb"\x1f\x8b|\x28\xb5\x2f\xfd", "compressed by its producer, not by Kafka"),
        (rb"\xac\xed", "a serialized Java object"),
        (rb"\x80[\x02-\x05]", "a Python pickle"),
        (rb"[\x81-\x8f][\xa1-\xbf]|\xde\x00", "MessagePack"),
        (rb"[\xa1-\xb7\xbf][\x61-\x78]", "CBOR"),
        (rb"\xff\xfe|\xfe\xff|\{\x00", "UTF-16"),
        (rb"\s*<[?!A-Za-z]", "XML"),
        (rb"\n[^\s{\[]|[\x02-\x08\x0e-\x1f].", "binary, perhaps Protobuf or Avro with no prefix"),
    )
]
_ENCODER = json.JSONEncoder(separators=(",", ":"))
_ESCAPE = re.compile(rb"\\.", re.DOTALL)


def _whole_or_float(digits: str) -> float:
    return int(digits) if len(digits) < 400 else float(digits)


LENIENT = json.JSONDecoder(parse_int=_whole_or_float)
"""Also accepts NaN and 1e999, which must not reject a record if their field is not used."""


def over_limits(data: bytes) -> Unusable | None:
    """The error for a value that is too large or too deeply nested, found without parsing it."""
    if len(data) > MAX_RECORD_BYTES:
        return TOO_LARGE
    if len(data) <= SAFE_BYTES or data.count(b"{") + data.count(b"[") <= MAX_DEPTH:
        return None
    codes = np.frombuffer(_ESCAPE.sub(b"", data), np.uint8)
    codes = codes[~np.logical_xor.accumulate(codes == ord('"'))] | np.uint8(0x20)  # [ becomes {
    steps = (codes == ord("{")).view(np.int8) - (codes == ord("}")).view(np.int8)
    depth = np.cumsum(steps[steps != 0], dtype=np.int32).max(initial=0)
    return TOO_DEEP if depth > MAX_DEPTH else None


def parse_json(data: bytes) -> Any:
    try:
        return msgspec.json.decode(data)
    except (ValueError, RecursionError):
        pass
    text = '"'.join(map(value_text, escaped(data).split('"')))
    try:
        return LENIENT.decode(text.removeprefix("\ufeff"))
    except RecursionError:
        raise Unusable(TOO_DEEP.reason, TOO_DEEP.detail) from None
    except json.JSONDecodeError as error:
        cut = error.pos >= len(error.doc.rstrip()) or error.msg.startswith("Unterminated")
        problem = "is cut off" if cut else f"goes wrong at character {error.pos + 1}"
    for start, name in _OTHER_FORMATS:
        if start.match(data):
            raise Unusable("unsupported_format", f"the value is {name}. {WE_READ}")
    raise Unusable("bad_json", f"not JSON: {described(text)} {problem}.", text)


def encoded(document: object) -> bytes:
    """Encode as JSON. A NaN stays NaN, so that the reader rejects it and does not see a null."""
    with suppress(ValueError, RecursionError):
        if b"null" not in (data := msgspec.json.encode(document)):
            return data
    return _ENCODER.encode(document).encode()


def document_of(value: bytes | None) -> dict[str, Any]:
    """The object that a value holds."""
    return as_object(parsed(value, None, None))


def as_object(document: object) -> dict[str, Any]:
    if not isinstance(document, dict):
        raise Unusable(
            "not_object", f'expected {{"node": ...}}, not {described(document)}.', document
        )
    return document


def parsed(value: bytes | None, schema_header: bytes | None, avro: AvroDecoder | None) -> object:
    """The JSON or Avro in a value. `schema_header` is a prefix that was sent as a header."""
    if value is None or value.strip() in (b"", b"null"):
        raise Unusable("empty", "the value is null or empty, as a tombstone's is.")
    if problem := over_limits(value):
        raise Unusable(problem.reason, problem.detail)
    size = PREFIX_BYTES.get(value[:1], 0)
    if schema_header and len(schema_header) == PREFIX_BYTES.get(schema_header[:1]):
        return _framed(schema_header, value, avro)
    if 0 < size <= len(value):
        return _framed(value[:size], value[size:], avro)
    return parse_json(value)


def search_scopes(document: dict[str, Any]) -> list[dict[str, Any]]:
    """Where to look for a field: in a CloudEvent, first in its data and then in its envelope."""
    if not isinstance(document.get("specversion"), str):
        return [document]
    data = document.get("data")
    kind = document.get("datacontenttype")
    with suppress(Unusable, ValueError):
        if isinstance(encoded := document.get("data_base64"), str):
            data = document_of(base64.b64decode(encoded))
        elif isinstance(data, str) and isinstance(kind, str) and "json" not in kind:
            data = document_of(data.encode())
    return [data, document] if isinstance(data, dict) else [document]


def _framed(prefix: bytes, body: bytes, avro: AvroDecoder | None) -> object:
    """Parse the JSON or Avro that follows a Schema Registry prefix."""
    if body.lstrip().startswith((b"{", b"[")):
        try:
            return parse_json(body)
        except Unusable:
            if avro is None and body.lstrip().startswith(b'{"'):
                raise
    if avro is None:
        raise Unusable(
            "unsupported_format",
            "the value is Avro or Protobuf, behind a Schema Registry prefix."
            " For Avro, give --schema-registry URL.",
        )
    return avro.decode(prefix, body)
