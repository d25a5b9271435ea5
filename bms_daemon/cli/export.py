"""`bms-daemon export`."""

from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.journal_options import ChannelName, Choice, JournalFile, Since, TestName, Until, describe
from bms_daemon.cli.rig_arguments import ConfigPath


def export(
    config: ConfigPath,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ends in .csv, .bdf.csv or .parquet.")],
    channel: ChannelName = None,
    test: TestName = None,
    since: Since = None,
    until: Until = None,
    journal: JournalFile = None,
) -> None:
    """Write the journalled records of a channel or a test to a file, also while the daemon runs."""
    from bms_daemon.core.output_files import check_outputs
    from bms_daemon.logs.writing import write_records
    from bms_daemon.rig.config import load_config

    rig, choice = load_config(config), Choice(channel, test, since, until, journal)
    check_outputs([out], [choice.journal_of(rig), config])
    records = choice.one_range(rig)
    print(f"{out}: {write_records(out, records.batches(), records.cells)} records of {describe(records)}")
