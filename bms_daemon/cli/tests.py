"""`bms-daemon tests`."""

import json
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bms_daemon.cli.journal_options import ChannelName, Choice, JournalFile, Since, TestName, Until
from bms_daemon.cli.rig_arguments import ConfigPath
from bms_daemon.core.text_table import printable
from bms_drivers import InputError

if TYPE_CHECKING:
    from bms_daemon.journal.cell_tests import CellTest

HEADER = ("Test", "Channel", "Cell", "Procedure", "Began", "Ended", "Status")


def tests(
    config: ConfigPath,
    as_json: Annotated[bool, typer.Option("--json", help="For programs: with each test's steps.")] = False,
    channel: ChannelName = None,
    test: TestName = None,
    journal: JournalFile = None,
    out_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="With --test: write the cell file and steps that it ran with.")
    ] = None,
    cell_id: Annotated[str | None, typer.Option(metavar="ID", help="Only the tests of this cell.")] = None,
    since: Since = None,
    until: Until = None,
) -> None:
    """List past and running tests with their notes, oldest first. The daemon need not run."""
    if out_dir and test is None:
        raise InputError("--out-dir: name the test with --test.")
    opened = Choice(journal=journal).open(config)
    if test is not None:
        opened.find_test(test, channel)  # a name that is unknown is a mistake, and not an empty list
    found = opened.tests(cell_id=cell_id, channel=channel, name=test, since=since, until=until)
    if as_json:
        print(json.dumps([_fields(each) for each in found], indent=2))
    elif found:
        print(_table(found))
    elif opened.tests():
        print("No test fits. Widen --cell-id, --channel, --since or --until.")
    else:
        print("No test has run yet. Start a procedure, or send begin_test.")
    if out_dir:
        for each in found:
            for number, part in enumerate(each.earlier_parts, 1):
                _write_files(part, out_dir, f".before-edit-{number}")
            _write_files(each, out_dir, "")


def _fields(test: "CellTest") -> dict[str, Any]:
    shown = ("name", "channel", "cell_id", "procedure", "start_unix_s", "end_unix_s", "status", "trip", "capacity_ah")
    fields = {name: getattr(test, name) for name in (*shown, "auto_resumes_unix_s")}
    fields["notes"] = [note._asdict() for note in test.notes]
    cell = json.loads(test.cell_file).get("name") if test.cell_file else None
    fields |= {"cell": cell, "steps": json.loads(test.steps) if test.steps else None}
    return fields | {"before_edits": [*map(_fields, test.earlier_parts)]} if test.earlier else fields


def _table(found: list["CellTest"]) -> str:
    rows = [HEADER, *map(_row, found)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    heading, *lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    table = [heading]
    for test, line in zip(found, lines, strict=True):
        table += [line, *(f"    {_local_time(note.time_unix_s)}  {printable(note.text)}" for note in test.notes)]
    return "\n".join(table)


def _row(test: "CellTest") -> tuple[str, ...]:
    times = map(_local_time, (test.start_unix_s, test.end_unix_s))
    return tuple(
        printable(text or "-") for text in (test.name, test.channel, test.cell_id, test.procedure, *times, test.outcome)
    )


def _local_time(unix_s: float | None) -> str | None:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(unix_s)) if unix_s else None


def _write_files(test: "CellTest", folder: Path, suffix: str) -> None:
    import tomli_w

    from bms_daemon.cell import Cell, save_cell
    from bms_daemon.cli.output_names import file_stem
    from bms_daemon.core.output_files import written_whole
    from bms_daemon.rig.config.tables import ProcedureTable

    stem = file_stem(f"{test.name}-{test.channel}") + suffix
    if test.cell_file:
        save_cell(Cell.model_validate(json.loads(test.cell_file)), path := folder / f"{stem}.cell.toml")
        print(f"Wrote {path}", file=sys.stderr)
    if test.steps:
        outline = ProcedureTable.model_validate_json(test.steps).model_dump(exclude_defaults=True)
        with written_whole(path := folder / f"{stem}.procedure.toml") as scratch:
            scratch.write_text(tomli_w.dumps(outline), encoding="utf-8")
        print(f"Wrote {path}", file=sys.stderr)
