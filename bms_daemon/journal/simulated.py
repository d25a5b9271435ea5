"""Keeps the state folder of a simulated run apart from that of a real rig, in both directions."""

from pathlib import Path

from bms_daemon.core.errors import InputError

MARK_NAME = "SIMULATED"


def mark_as_simulated(state_dir: Path) -> None:
    """Only an empty folder will do: simulated cells start afresh, so not even an earlier run's state fits them."""
    mark = state_dir / MARK_NAME
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        if any(path != mark for path in state_dir.iterdir()):
            holds = "an earlier simulated run" if mark.exists() else "files, which may be a real rig's"
            raise InputError(f"{state_dir} already holds {holds}. Name a new or empty folder.")
        write_mark(state_dir)
    except OSError as error:
        raise InputError(f"{state_dir}: {error.strerror}. Name a folder that you may write to.") from None


def write_mark(state_dir: Path) -> None:
    text = "bms-sim run made this folder. Its records are simulated, so a real rig refuses it.\n"
    (state_dir / MARK_NAME).write_text(text)


def is_marked(state_dir: Path) -> bool:
    try:
        return (state_dir / MARK_NAME).exists()
    except OSError:  # claiming the folder says what is wrong with it
        return False


def refuse_simulated(state_dir: Path) -> None:
    if is_marked(state_dir):
        raise InputError(f"state_dir: {state_dir} holds a simulated run. Give this rig a folder of its own.")
