"""Files of access logs, or of lines that `--line-pattern` reads."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from steadyfleet_pipeline.reading.batch import Note
from steadyfleet_pipeline.reading.chunk import IGNORED, Chunk, ValueColumn
from steadyfleet_pipeline.reading.files.columns import Columns, whole_rows
from steadyfleet_pipeline.reading.files.input_file import InputFile
from steadyfleet_pipeline.reading.files.json_text import BLOCK_BYTES, is_noise
from steadyfleet_pipeline.reading.log_lines import CONTAINER, CUSTOM, NOTES, LineParser
from steadyfleet_pipeline.reading.records.payload import MAX_RECORD_BYTES, TOO_LARGE
from steadyfleet_pipeline.reading.rejections import Unusable
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.values.text import escaped


def format_of(lines: list[bytes], rules: Rules) -> tuple[str, float]:
    """The known format that most of these lines have, and the share of lines in any format."""
    parser = LineParser(None)
    parsed = filter(None, (parser.parse(escaped(line).strip()) for line in lines))
    votes = Counter(form for form, _ in parsed)
    form = votes.most_common(1)[0][0] if votes else ""
    if rules.line_pattern and form != CONTAINER:
        return CUSTOM, 1
    return form, votes.total() / len(lines)


def chunks(source: InputFile, rules: Rules, whole: bool, form: str) -> Iterator[Chunk]:
    parser = LineParser(rules.line_pattern)
    names = parser.names(form)
    columns = Columns(source, rules, names, whole)
    for block in source.blocks(BLOCK_BYTES):
        lines, numbers = block.filled_lines()
        if not lines:
            continue
        parser.start_batch()
        chunk = Chunk(numbers, header=columns.header)
        rows: list[dict[str, Any]] = []
        for row, raw in enumerate(lines):
            text = escaped(raw).strip()
            try:
                parsed = None if len(raw) > MAX_RECORD_BYTES else parser.parse(text, form)
                if parsed is None:
                    raise parser.mismatch(text)
                rows.append(parsed[1])
            except Unusable as error:
                problem = TOO_LARGE if len(raw) > MAX_RECORD_BYTES else error.with_traceback(None)
                chunk.unreadable[row] = IGNORED if is_noise(raw) else problem
                rows.append({})
        chunk.columns = columns.picked(lambda at: ValueColumn([row.get(names[at]) for row in rows]))  # noqa: B023
        for group, note in NOTES.items():
            if noted := [at for at, row in enumerate(rows) if row.get(group) is not None]:
                chunk.notes.append(Note(note, len(noted), int(numbers[noted[0]])))
        if whole:
            table = [[row.get(name) or "" for name in names] for row in rows]
            chunk.whole_records = whole_rows(names, table)
        yield chunk
