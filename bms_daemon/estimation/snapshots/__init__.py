"""A filter's state as plain JSON, by name, so that it outlives a change of the filter or of the cell file."""

from bms_daemon.estimation.snapshots.format import Identity, pack, parse
from bms_daemon.estimation.snapshots.restoring import restore_into

__all__ = ["Identity", "pack", "parse", "restore_into"]
