"""Battery state-of-charge estimation, live and on logs."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bms_daemon.cell import Cell, load_cell
    from bms_daemon.core.errors import InputError
    from bms_daemon.estimation import Estimate, Estimator

__version__ = "0.2.0"
__all__ = ["Cell", "Estimate", "Estimator", "InputError", "load_cell"]

# Imported on first use, so that `--help` does not wait for numba.
_HOMES = {
    "Cell": "bms_daemon.cell",
    "load_cell": "bms_daemon.cell",
    "Estimate": "bms_daemon.estimation",
    "Estimator": "bms_daemon.estimation",
    "InputError": "bms_daemon.core.errors",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
