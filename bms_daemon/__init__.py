"""Battery state-of-charge estimation, live and on logs."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bms_daemon.api.connection import connect
    from bms_daemon.api.fitting import fit_cell
    from bms_daemon.api.journal import open_journal
    from bms_daemon.api.replaying import replay
    from bms_daemon.api.sending import RefusedError
    from bms_daemon.cell import Cell, load_cell, save_cell
    from bms_daemon.core.errors import DataWarning, InputError, RunError
    from bms_daemon.estimation import Estimate, Estimator
    from bms_daemon.logs import read_log
    from bms_daemon.results import analyse

__version__ = "0.2.0"
__all__ = [
    "Cell", "DataWarning", "Estimate", "Estimator", "InputError", "RefusedError", "RunError",
    "analyse", "connect", "fit_cell", "load_cell", "open_journal", "read_log", "replay", "save_cell",
]  # fmt: skip

# Imported on first use, so that `--help` does not wait for numba.
_HOMES = {
    "Cell": "bms_daemon.cell",
    "load_cell": "bms_daemon.cell",
    "save_cell": "bms_daemon.cell",
    "Estimate": "bms_daemon.estimation",
    "Estimator": "bms_daemon.estimation",
    "InputError": "bms_daemon.core.errors",
    "RunError": "bms_daemon.core.errors",
    "DataWarning": "bms_daemon.core.errors",
    "RefusedError": "bms_daemon.api.sending",
    "analyse": "bms_daemon.results",
    "connect": "bms_daemon.api.connection",
    "fit_cell": "bms_daemon.api.fitting",
    "open_journal": "bms_daemon.api.journal",
    "read_log": "bms_daemon.logs",
    "replay": "bms_daemon.api.replaying",
}


def __dir__() -> list[str]:
    """So that a notebook completes them."""
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
