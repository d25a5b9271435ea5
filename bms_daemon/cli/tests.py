"""`bms-daemon tests`."""

import json
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bms_daemon.cli.journal_options import ChannelName, Choice, JournalFile, TestName
from bms_daemon.cli.rig_arguments import ConfigPath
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
) -> None:
    """List past and running tests, oldest first. The daemon need not run."""
    from bms_daemon.rig.config import load_config
    from bms_daemon.rig.config.salvage import salvage_config
    from bms_daemon.rig.links.local_socket import ask_daemon

    if out_dir and test is None:
        raise InputError("--out-dir: name the test with --test.")
    rig, choice = load_config(config), Choice(channel, test, journal=journal)
    found = choice.tests(rig) if journal or test or choice.journal_of(rig).exists() else []
    is_open = journal is None and any(each.last_id is None for each in found)
    live = ask_daemon(salvage_config(config), "status").get("channels", {}) if is_open else {}
    found = [
        replace(each, status="unfinished")
        if each.status == "running" and live.get(each.channel, {}).get("test") != each.name
        else each
        for each in found
    ]
    if as_json:
        print(json.dumps([_fields(each) for each in found], indent=2))
    else:
        print(_table(found) if found else "No test has run yet. Start a procedure, or send begin_test.")
    if out_dir:
        for each in found:
            for number, part in enumerate(each.earlier_parts, 1):
                _write_files(part, out_dir, f".before-edit-{number}")
            _write_files(each, out_dir, "")


def _fields(test: "CellTest") -> dict[str, Any]:
    shown = ("name", "channel", "cell_id", "procedure", "start_unix_s", "end_unix_s", "status", "trip", "capacity_ah")
    fields = {name: getattr(test, name) for name in (*shown, "auto_resumes_unix_s")}
    cell = json.loads(test.cell_file).get("name") if test.cell_file else None
    fields |= {"cell": cell, "steps": json.loads(test.steps) if test.steps else None}
    return fields | {"before_edits": [*map(_fields, test.earlier_parts)]} if test.earlier else fields


def _table(found: list["CellTest"]) -> str:
    rows = [HEADER, *map(_row, found)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _row(test: "CellTest") -> tuple[str, ...]:
    moments_s = test.start_unix_s, test.end_unix_s
    times = (time.strftime("%Y-%m-%d %H:%M", time.localtime(each)) if each else None for each in moments_s)
    texts = (test.name, test.channel, test.cell_id, test.procedure, *times, test.outcome)
    return tuple("".join(letter if letter.isprintable() else " " for letter in text or "-") for text in texts)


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
