"""Choosing records from a rig's journal, for `export` and `fit`."""

import math
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_daemon.cli.rig_arguments import require_channel
from bms_drivers import InputError

if TYPE_CHECKING:
    from bms_daemon.journal.reading import RecordRange
    from bms_daemon.rig.config import RigConfig

_TIME_HELP = "Unix seconds, or a time such as 2026-03-01T14:30 (local unless it has a zone)."

Since = Annotated[str | None, typer.Option(metavar="TIME", help=_TIME_HELP)]
Until = Annotated[str | None, typer.Option(metavar="TIME", help="As --since; this moment is left out.")]


def journal_of(rig: "RigConfig") -> Path:
    from bms_daemon.journal.schema import FILE_NAME

    return rig.state_dir / FILE_NAME


def chosen_records(
    rig: "RigConfig", journal: Path, channel: str, since: str | None, until: str | None
) -> "RecordRange":
    from bms_daemon.journal.reading import RecordRange

    records = RecordRange(journal, channel, _unix_s("--since", since, -math.inf), _unix_s("--until", until, math.inf))
    if records.is_empty:
        require_channel(rig, channel)  # only now: a channel that has left the config can still be read
        cure = "Widen --since and --until." if since or until else "Run the daemon first."
        raise InputError(f"{journal}: there is no record of {channel}. {cure}")
    return records


def _unix_s(option: str, text: str | None, default: float) -> float:
    if text is None:
        return default
    try:
        # Eight digits alone are a date, such as 20260301.
        is_number = text.replace(".", "", 1).isdecimal() and len(text) != 8
        return float(text) if is_number else datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"{option}: {text!r} is not a time. Give {_TIME_HELP}") from None
