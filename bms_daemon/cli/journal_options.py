"""Choosing records from a rig's journal, for `tests`, `export`, `fit` and `results`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bms_daemon.api.times import TIME_HELP
from bms_daemon.logs import ReadOptions
from bms_drivers import InputError

if TYPE_CHECKING:
    from bms_daemon.api.journal import RigJournal

ChannelName = Annotated[
    str | None, typer.Option("--channel", metavar="NAME", help="The channel, where there is more than one to choose.")
]
TestName = Annotated[
    str | None, typer.Option("--test", metavar="NAME", help="Only this test, as `bms-daemon tests` lists it.")
]
Since = Annotated[str | None, typer.Option(metavar="TIME", help=TIME_HELP)]
Until = Annotated[str | None, typer.Option(metavar="TIME", help="As --since; this moment is left out.")]
JournalFile = Annotated[
    Path | None,
    typer.Option("--journal", metavar="FILE", help="Another journal than that in state_dir, such as a backup."),
]


@dataclass(frozen=True)
class Choice:
    """The options above, as given."""

    channel: str | None = None
    test: str | None = None
    since: str | None = None
    until: str | None = None
    journal: Path | None = None

    def require_config(self) -> None:
        """For a command that was given only logs."""
        if given := [f"--{name}" for name, value in vars(self).items() if value is not None]:
            raise InputError(f"{', '.join(given)}: this chooses from a journal. Give the rig's config as well.")

    def open(self, config: Path) -> "RigJournal":
        from bms_daemon.api.journal import open_journal
        from bms_daemon.rig.config import load_config

        return open_journal(load_config(config), self.journal)  # a config may have any name

    @property
    def keywords(self) -> dict[str, Any]:
        """For the journal's methods."""
        return {"test": self.test, "channel": self.channel, "since": self.since, "until": self.until}


def is_config(path: Path) -> bool:
    """Among the logs that a command is given."""
    return path.suffix.lower() == ".toml"


def options_for_journal(paths: list[Path], options: ReadOptions) -> ReadOptions:
    """Where there are files too, the reader's options are about those."""
    return options if all(map(is_config, paths)) else ReadOptions()
