"""`bms-daemon export`."""

from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.journal_options import Since, Until, chosen_records, journal_of
from bms_daemon.cli.rig_arguments import ConfigPath


def export(
    config: ConfigPath,
    channel: Annotated[str, typer.Option(metavar="NAME")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ends in .csv, .bdf.csv or .parquet.")],
    since: Since = None,
    until: Until = None,
    journal: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Another journal than that in state_dir, such as a backup.")
    ] = None,
) -> None:
    """Write a channel's journalled records to a file, also while the daemon runs."""
    from bms_daemon.core.output_files import check_outputs
    from bms_daemon.logs.writing import write_records
    from bms_daemon.rig.config import load_config

    rig = load_config(config)
    journal = journal or journal_of(rig)
    check_outputs([out], [journal, config])
    records = chosen_records(rig, journal, channel, since, until)
    print(f"{out}: {write_records(out, records.batches(), records.cells)} records of {channel}")
