"""What is wired to an emulated cell emulator's outputs."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from bms_drivers import InputError
from bms_simulators.emulators.instrument import Setup, SignOptions
from bms_simulators.wiring import Tap, Taps


class TapOptions(SignOptions):
    bleeding: Annotated[  # the channels that have a balancing resistor across them
        tuple[int, ...],
        BeforeValidator(lambda given: given if isinstance(given, list | tuple) else str(given).split(",")),
    ] = ()
    bleed_ohm: float = Field(33.0, ge=0.001)


def taps_of(setup: Setup, channels: int) -> list[Tap]:
    """Given `Taps` as its terminals, an instrument's first channels are those. It makes no use of a battery."""
    setup.require_cells_at_most(channels)
    options = setup.options(TapOptions)
    taps = [*(setup.terminals if isinstance(setup.terminals, Taps) else ()), *Taps(channels)][:channels]
    for number in options.bleeding:
        if not 1 <= number <= channels:
            raise InputError(f"the {setup.profile} emulator: bleeding: no channel {number}. Give 1 to {channels}.")
        taps[number - 1].bleed_ohm = options.bleed_ohm
    return taps
