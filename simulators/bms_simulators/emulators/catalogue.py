"""Which emulator a profile's name stands for."""

from collections.abc import Callable
from functools import partial

from bms_drivers import InputError
from bms_simulators.emulators import loads
from bms_simulators.emulators.daly import Daly
from bms_simulators.emulators.ea_psb import EaPsb
from bms_simulators.emulators.instrument import Instrument, Setup
from bms_simulators.emulators.jbd import Jbd
from bms_simulators.emulators.jk import Jk
from bms_simulators.emulators.keithley import Keithley2400
from bms_simulators.emulators.lines import Lines
from bms_simulators.emulators.modbus_profile import SimModbus
from bms_simulators.emulators.pace import Pace
from bms_simulators.emulators.pzem import Pzem
from bms_simulators.emulators.riden import Riden

# These are written from the instruments' protocols, never from our profiles, so that they can catch a profile's slip.
_INSTRUMENTS: dict[str, Callable[[Setup], Instrument]] = {
    "bk-8600": partial(loads.Load, loads.BK_8600),
    "daly": Daly,
    "ea-psb": EaPsb,
    "jbd": Jbd,
    "jk-bms": Jk,
    "keithley-2400": Keithley2400,
    "lines": Lines,
    "pace-bms": Pace,
    "pzem-017": Pzem,
    "riden-rd60xx": Riden,
    "rigol-dl3000": partial(loads.Load, loads.RIGOL_DL3021),
    "siglent-sdl1000x": partial(loads.Load, loads.SIGLENT_SDL1020X),
    "sim-modbus": SimModbus,
    "simulator": SimModbus,
}


def emulator_names() -> list[str]:
    return sorted(_INSTRUMENTS)


def make_instrument(setup: Setup) -> Instrument:
    if setup.profile not in _INSTRUMENTS:
        raise InputError(f"{setup.profile} has no emulator. Choose one of {', '.join(emulator_names())}.")
    return _INSTRUMENTS[setup.profile](setup)
