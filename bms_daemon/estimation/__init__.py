"""State-of-charge filters. numba is imported on first use, so `names` can be had without it."""

from importlib import import_module
from typing import TYPE_CHECKING

from bms_daemon.estimation.names import DEFAULT_FILTER, FILTERS

if TYPE_CHECKING:
    from bms_daemon.estimation.estimator import Alert, Estimate, Estimator, warm_up
    from bms_daemon.estimation.open_loop import simulate

__all__ = ["DEFAULT_FILTER", "FILTERS", "Alert", "Estimate", "Estimator", "simulate", "warm_up"]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{'open_loop' if name == 'simulate' else 'estimator'}"), name)
