"""From logs to a cell file: `fit_cell`, then if wanted `tune_cell`. Their libraries are imported on first use."""

from importlib import import_module
from typing import TYPE_CHECKING

from bms_daemon.identification.fit.options import FitOptions

if TYPE_CHECKING:
    from bms_daemon.identification.fit.fitting import Fit, fit_cell
    from bms_daemon.identification.tune.search import Tuning, tune_cell

__all__ = ["Fit", "FitOptions", "Tuning", "fit_cell", "tune_cell"]

_HOMES = {"Fit": "fit.fitting", "fit_cell": "fit.fitting", "Tuning": "tune.search", "tune_cell": "tune.search"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
