"""The records of a table, as people and spreadsheets save it. Cells stay text, and what is unclear is refused."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import dropwhile, islice
from typing import Any, NamedTuple

from tricobbler._base import limits
from tricobbler._base.decoding import Unreadable
from tricobbler._base.plain import parse_json
from tricobbler._base.text import count

_DELIMITERS = ",;\t|"
_OWN_DELIMITER = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_SAMPLE_ROWS = 200
_MOST_TITLE_LINES = 5
_LEAST_AGREEMENT = 0.6
Warn = Callable[[str], None]


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Layout(NamedTuple):
    """How well a delimiter explains a file. The greater explains it better."""

    is_table: bool
    fewer_titles: int
    agreement: float
    width: int


def records(text: str, suffix: str, delimiter: str | None, warn: Warn) -> list[Any]:
    """The records in a file's text. Raises Unreadable."""
    if suffix in (".jsonl", ".ndjson"):
        found = [_json(line, number) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    elif suffix == ".json":
        found = _json(text, 1)
        if not isinstance(found, list):
            raise Unreadable(1, "the JSON is no list of records; save the list by itself, or as JSON Lines")
    else:
        found = list(islice(_delimited(text, suffix, delimiter, warn), limits.ITEMS + 1))
    if len(found) > limits.ITEMS:
        raise Unreadable(1, f"it has more than {limits.ITEMS:,} rows; split it")
    if not found:
        warn("it has no rows")
    return found


def _json(text: str, first_line: int) -> Any:
    try:
        return parse_json(text)
    except json.JSONDecodeError as error:
        fix = "mend it, or name a file with a record on each line .jsonl"
        raise Unreadable(first_line + error.lineno - 1, f"this is not JSON ({error.msg}); {fix}") from None
    except ValueError as error:
        raise Unreadable(first_line, f"this is not JSON ({error}); mend it") from None


def _rows(text: str, delimiter: str, lines_before: int = 0, is_spaced: bool = False) -> Iterator[_Row]:
    """The rows that hold anything."""
    if csv.field_size_limit() < len(text):  # The limit is the process's, so it is only ever raised.
        csv.field_size_limit(len(text))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True, skipinitialspace=is_spaced)
    line = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield _Row(line + lines_before, cells)
            line = reader.line_num + 1
    except csv.Error:
        fix = 'close it, and write a quote inside a quoted cell as ""'
        raise Unreadable(line + lines_before, f"a quote is not closed where its cell ends; {fix}") from None


def _sample(text: str, delimiter: str) -> list[_Row]:
    rows: list[_Row] = []
    try:
        for row in islice(_rows(text, delimiter), _SAMPLE_ROWS):
            rows.append(row)
    except Unreadable:  # With the right delimiter, reading the whole file reports it.
        pass
    return rows


def _is_title(row: _Row) -> bool:
    return not any(map(str.strip, row.cells[1:]))


def _layout(rows: list[_Row]) -> _Layout:
    table = list(dropwhile(_is_title, rows))
    if table and len(rows[0].cells) > 1 and all(cell.strip().isdigit() for cell in table[0].cells):
        table = rows  # Those numbers are no header, so the row above them is one.
    titles = len(rows) - len(table)
    if not table or titles > _MOST_TITLE_LINES:
        return _Layout(False, 0, 0, 0)
    width = len(table[0].cells)
    agreement = sum(len(row.cells) == width for row in table) / len(table)
    # Below a lone first cell there may just be one column of sentences, some of which have a comma.
    is_table = not titles or (len(table) > 1 and agreement >= _LEAST_AGREEMENT and len(table) >= titles)
    is_below_one_word = titles == 1 and len(rows[0].cells) == 1 and table[0].line == rows[0].line + 1
    are_sentences = is_below_one_word and all(cell.startswith(" ") for cell in table[0].cells[1:])
    return _Layout(is_table and not are_sentences, -titles, agreement, width)


def _find_delimiter(text: str, suffix: str) -> str:
    layouts = {delimiter: _layout(_sample(text, delimiter)) for delimiter in _DELIMITERS}
    own = _OWN_DELIMITER.get(suffix, ",")
    tables = {delimiter: layout for delimiter, layout in layouts.items() if layout.is_table}
    whole = {delimiter: layout for delimiter, layout in tables.items() if layout.agreement == 1} or tables
    if not whole:
        return own
    best = [delimiter for delimiter, layout in whole.items() if layout == max(whole.values())]
    if len(best) > 1 and own not in best:
        fix = f"name it, as in rows(path, delimiter={best[0]!r})"
        raise Unreadable(1, f"the delimiter could be {best[0]!r} or {best[1]!r}; {fix}")
    return own if own in best else best[0]


def _delimited(text: str, suffix: str, delimiter: str | None, warn: Warn) -> Iterator[dict[str, str]]:
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\n'):
        raise Unreadable(1, "a delimiter is one character; give one such as ';'")
    named = _SEP_LINE.match(text)
    text = text[named.end() :] if named else text
    delimiter = delimiter or (named[1] if named else _find_delimiter(text, suffix))
    sample = _sample(text, delimiter)
    layout = _layout(sample)
    # Someone who types a space after every delimiter does not mean it as part of each cell.
    is_spaced = all(cell[:1] in " " for row in sample for cell in row.cells[1:])
    rows = _rows(text, delimiter, 1 if named else 0, is_spaced)
    titles = list(islice(rows, -layout.fewer_titles if layout.is_table else 0))
    if (header := next(rows, None)) is None:
        return
    if titles:
        warn(f"line {header.line} is taken as the header below a title; if that is no title, name every column")
    names = _column_names(header)
    if any(not name and any(names[place:]) for place, name in enumerate(names[1:], 1)):
        warn(f"the header on line {header.line} has a column without a name; if it has two rows, make them one")
    for row in rows:
        yield _record(row, names, header.line, delimiter)


def _column_names(header: _Row) -> list[str]:
    names = [cell.strip() for cell in header.cells]
    for name, times in Counter(filter(None, names)).items():
        if times > 1:
            first, second, *_ = (place for place, other in enumerate(names, 1) if other == name)
            raise Unreadable(header.line, f"the columns {first} and {second} have the same name; rename one")
    return names


def _record(row: _Row, names: list[str], header_line: int, delimiter: str) -> dict[str, str]:
    cells = row.cells
    named = len(names) - next((place for place, name in enumerate(reversed(names)) if name), 0)
    if len(cells) < named or any(map(str.strip, cells[len(names) :])):
        what = f"this row has {count(len(cells), 'cell')}, and the header on line {header_line} has {len(names)}"
        raise Unreadable(row.line, f"{what}; put quotes round a cell that holds {delimiter!r}, and leave none out")
    if len(names) > 1 and cells[0].strip() == names[0] and [cell.strip() for cell in cells] == names:
        raise Unreadable(row.line, "the header is repeated here, as when files are joined; remove this line")
    record = {}
    for place, (name, cell) in enumerate(zip(names, cells), 1):
        if name:
            record[name] = cell
        elif place == 1 or cell.strip():  # A spreadsheet adds empty columns, and pandas an index without a name.
            record[f"column {place}"] = cell
    return record
