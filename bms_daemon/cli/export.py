"""`bms-daemon export`."""

from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.journal_options import ChannelName, Choice, JournalFile, Since, TestName, Until
from bms_daemon.cli.progress import printing_warnings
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
    choice = Choice(channel, test, since, until, journal)
    with printing_warnings():
        selection = choice.open(config).select_one(**choice.keywords)
    print(f"{out}: {selection.export(out)} records of {selection.title}")
