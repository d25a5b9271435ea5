"""Virtual cells, instrument emulators and the hardware-in-the-loop bench."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bms_simulators.plant import Plant, PlantState
    from bms_simulators.qualification import SUITE, Outcome, qualify

__all__ = ["SUITE", "Outcome", "Plant", "PlantState", "qualify"]


def __getattr__(name: str) -> object:
    """Imports on first use, since every pytest run loads this package for its fixture."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{'plant' if name.startswith('Plant') else 'qualification'}"), name)
