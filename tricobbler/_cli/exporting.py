"""`tricobbler export`: a state's items as a table. Like `show`, it unpickles."""

import csv
import json
import os
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import click

from tricobbler._base.conversion import NotData, as_data, shown_data
from tricobbler._base.errors import StoreError, UsageError
from tricobbler._base.inner_names import Located
from tricobbler._base.records import AttemptRecord
from tricobbler._base.text import count, quote
from tricobbler._cli import common
from tricobbler._cli.common import Output, command
from tricobbler._cli.targets import run_and_target
from tricobbler._store import rows
from tricobbler._store.folder import RunFolder

Record = dict[str, Any]

_FORMATS = {".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl"}
_FORMULA = re.compile(r"[\t\r]|[\s\x00-\x1f\u200b-\u200f\ufeff]*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_LONGEST_CELL = 32_767
_LARGEST_EXACT_NUMBER = 10**15
_MOST_COLUMNS = 16_000


@command("export contract -o memos.csv\nexport nightly contract/terms -o terms.jsonl")
@click.argument("words", metavar="[RUN] STATE", nargs=-1, required=True)
@click.option("-o", "--output", metavar="FILE", default="-", help="A .csv or .jsonl file. The default is stdout.")
@click.option("--format", "kind", type=click.Choice(["csv", "jsonl"]), help="By default, as the file's name says.")
@common.store_option
def export(out: Output, words: tuple[str, ...], output: str, kind: str | None, store: str) -> None:
    """Write a row for each item of a state: the item, its status, and its result or error.

    It unpickles the results, which runs code from the run folder.
    """
    context, target = run_and_target(store, words, needs_target=True)
    if target is None or not target.states:
        raise UsageError(f"{quote(words[-1])} is no state; name the state whose items you want")
    kind = kind or ("csv" if output == "-" else _FORMATS.get(Path(output).suffix.lower()))
    if kind is None:
        raise UsageError(f"the name {quote(output)} tells no format; end it in .csv or .jsonl, or pass --format")
    if output == "-" and out.as_json:
        raise UsageError("the table and --json cannot both have stdout; name a file with -o")
    if folder := context.folder.origin("folder"):  # Where the classes of a result are most likely defined.
        sys.path.append(str(folder))
    statuses: Counter[str] = Counter()
    with tempfile.TemporaryFile("w+", encoding="utf-8", errors="backslashreplace", newline="") as table:
        records = _counted(out, _records(context.folder, target.states), statuses)
        if kind == "jsonl":
            table.writelines(_json_line(record) for record in records)
        elif _write_csv(records, table, has_mark=output != "-"):
            warning = (
                f"a cell has more than {_LONGEST_CELL:,} characters, which a spreadsheet cuts; JSON Lines is exact"
            )
            out.note(("warning: ", "yellow"), warning)
        table.seek(0)
        _deliver(out, table, output)
    tally = ", ".join(f"{number:,} {status}" for status, number in statuses.most_common())
    if output != "-":
        out.print(f"wrote {output}: {count(statuses.total(), 'row')}" + (f" ({tally})" if tally else ""))
    out.json(
        {"run_id": context.run_id, "file": Path(output).absolute(), "rows": statuses.total(), "statuses": statuses}
    )


def _deliver(out: Output, table: IO[str], output: str) -> None:
    if output == "-":
        for text in iter(lambda: "".join(table.readlines(1 << 16)), ""):
            out.print_result(text.removesuffix("\n").removesuffix("\r"))
        return
    draft = Path(f"{output}.{os.getpid()}.tmp")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            file.writelines(table)
        draft.replace(output)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise UsageError(f"cannot write {output} ({error.strerror}); name another file with -o") from None


def _counted(out: Output, records: Iterable[Record], statuses: Counter[str]) -> Iterator[Record]:
    inexact = 0
    for record in records:
        statuses[record["status"]] += 1
        inexact += "is_exact" in record
        yield record
    if inexact:
        what = f"in {count(inexact, 'row')} the result has what no table holds, such as NaN or bytes"
        out.note(("warning: ", "yellow"), f"{what}; a note stands in its place, and AgentContext gives the value")


def _records(folder: RunFolder, states: list[Located]) -> Iterator[Record]:
    enclosing, run_status = rows.EnclosingItems(folder), folder.status
    for located in states:
        is_inner = located.instance.parent is not None
        where = {"state": located.name} if is_inner else {}
        for row in rows.rows_of(folder, located.state, run_status):
            index, item = (row.place, row.item) if row.place is not None else enclosing.of(located)
            record = where | {"index": index, "item": item, "status": row.status, "result": None}
            record["error"] = None if row.error is None else str(row.error)
            if row.result is not None:
                record |= _result(folder, row.result)
            if row.place is None and not is_inner and isinstance(record["result"], list):
                yield from (record | {"index": place, "result": each} for place, each in enumerate(record["result"]))
            else:
                yield record


def _result(folder: RunFolder, attempt: AttemptRecord) -> Record:
    try:
        result = folder.result(attempt)
    except StoreError as error:
        return {"status": "unreadable", "error": str(error)}
    try:
        return {"result": as_data(result, strict=True)}
    except NotData:
        return {"result": shown_data(result), "is_exact": False}


def _json_line(record: Record) -> str:
    text = json.dumps(record, ensure_ascii=False)
    # Some readers take these for the end of a line.
    return re.sub("[\u2028\u2029\x85]", lambda found: f"\\u{ord(found[0]):04x}", text) + "\n"


def _cells(record: Record) -> dict[tuple[str, str | None], Any]:
    """By the part of the row, and the key inside that. An object has a cell for each of its keys."""
    cells: dict[tuple[str, str | None], Any] = {}
    for part, value in record.items():
        if isinstance(value, dict) and value:
            cells |= {(part, key): inner for key, inner in value.items()}
        elif value is not None:
            cells[part, None] = value
    return cells


def _write_csv(records: Iterable[Record], table: IO[str], has_mark: bool) -> bool:
    """The columns are known only after the last row, so the rows wait in a file. Says whether a cell is too long."""
    found: dict[tuple[str, str | None], None] = {}
    with tempfile.TemporaryFile("w+") as waiting:
        for record in records:
            found.update(dict.fromkeys(_cells(record)))
            waiting.write(json.dumps(record) + "\n")
            if len(found) > _MOST_COLUMNS:
                raise UsageError(f"the results have more than {_MOST_COLUMNS:,} different keys; export JSON Lines")
        if not any(part == "result" for part, _ in found):
            found["result", None] = None
        order = ("state", "index", "item", "status", "result", "error", "is_exact")
        columns = sorted(found | {("status", None): None, ("error", None): None}, key=lambda each: order.index(each[0]))
        table.write("\ufeff" if has_mark else "")  # Without it, Excel does not take the file for UTF-8.
        writer = csv.writer(table, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(_for_a_spreadsheet, _headers(columns)))
        waiting.seek(0)
        has_long_cell = False
        for line in waiting:
            cells = _cells(json.loads(line))
            row = [_for_a_spreadsheet(cells.get(column)) for column in columns]
            has_long_cell = has_long_cell or any(isinstance(cell, str) and len(cell) > _LONGEST_CELL for cell in row)
            writer.writerow(row)
    return has_long_cell


def _headers(columns: list[tuple[str, str | None]]) -> list[str]:
    """A result's keys stand by themselves, unless that would give two columns one name."""
    headers = [part if key is None else f"{part}.{key}" for part, key in columns]
    taken = set(headers)
    return [
        key if part == "result" and key and key not in taken else header
        for (part, key), header in zip(columns, headers)
    ]


def _for_a_spreadsheet(value: Any) -> str | int | float:
    if value is None:
        return ""
    if type(value) is float or (type(value) is int and abs(value) < _LARGEST_EXACT_NUMBER):
        return value
    text = (value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)).replace("\0", "\\x00")
    return f"'{text}" if isinstance(value, str) and _FORMULA.match(text) else text
