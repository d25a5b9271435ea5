"""`bms-daemon export`."""

import math
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.rig_arguments import ConfigPath, require_channel
from bms_drivers import InputError

_TIME_HELP = "Unix seconds, or a time such as 2026-03-01T14:30 (local unless it has a zone)."


def export(
    config: ConfigPath,
    channel: Annotated[str, typer.Option(metavar="NAME")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ends in .csv, .bdf.csv or .parquet.")],
    since: Annotated[str | None, typer.Option(metavar="TIME", help=_TIME_HELP)] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="As --since; this moment is left out.")] = None,
    journal: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Another journal than that in state_dir, such as a backup.")
    ] = None,
) -> None:
    """Write a channel's journalled records to a file, also while the daemon runs."""
    from bms_daemon.core.output_files import check_outputs
    from bms_daemon.journal.reading import RecordRange
    from bms_daemon.journal.schema import FILE_NAME
    from bms_daemon.logs.writing import write_records
    from bms_daemon.rig.config import load_config

    rig = load_config(config)
    journal = journal or rig.state_dir / FILE_NAME
    check_outputs([out], [journal, config])
    records = RecordRange(journal, channel, _unix_s("--since", since, -math.inf), _unix_s("--until", until, math.inf))
    if records.is_empty:
        require_channel(rig, channel)  # only now: a channel that has left the config can still be exported
        cure = "Widen --since and --until." if since or until else "Run the daemon first."
        raise InputError(f"{journal}: there is no record of {channel} to export. {cure}")
    print(f"{out}: {write_records(out, records.batches(), records.cells)} records of {channel}")


def _unix_s(option: str, text: str | None, default: float) -> float:
    if text is None:
        return default
    try:
        # Eight digits alone are a date, such as 20260301.
        is_number = text.replace(".", "", 1).isdecimal() and len(text) != 8
        return float(text) if is_number else datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"{option}: {text!r} is not a time. Give {_TIME_HELP}") from None
