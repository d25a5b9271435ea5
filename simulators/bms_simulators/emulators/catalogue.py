"""Which emulator a profile's name stands for."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from bms_drivers import InputError
from bms_drivers.cell_emulator.profile import CellEmulatorProfile
from bms_drivers.links.settings import SerialSettings
from bms_drivers.modbus.device import ModbusOptions
from bms_drivers.modbus.profile import ModbusProfile
from bms_drivers.registry import load_profile
from bms_drivers.scpi.profile import ScpiOptions, ScpiProfile
from bms_drivers.settings import DeviceSettings
from bms_drivers.streams.samples import StreamSettings
from bms_drivers.toml_file import validate
from bms_simulators.emulators import cyclers, loads
from bms_simulators.emulators.bq79616 import Bq79616
from bms_simulators.emulators.can.from_dbc import DbcNode
from bms_simulators.emulators.can.ivt_s import IvtS
from bms_simulators.emulators.can.pylontech import Pylontech
from bms_simulators.emulators.cell_emulator_profile import ProfiledCellEmulator
from bms_simulators.emulators.chambers import CHAMBERS
from bms_simulators.emulators.daly import Daly
from bms_simulators.emulators.ea_psb import EaPsb
from bms_simulators.emulators.instrument import Instrument, Setup, SignOptions
from bms_simulators.emulators.jbd import Jbd
from bms_simulators.emulators.jk import Jk
from bms_simulators.emulators.keithley import Keithley2400
from bms_simulators.emulators.lines import Lines
from bms_simulators.emulators.modbus_profile import ProfiledModbus
from bms_simulators.emulators.ngi import NgiN83624
from bms_simulators.emulators.pace import Pace
from bms_simulators.emulators.pzem import Pzem
from bms_simulators.emulators.riden import Riden
from bms_simulators.emulators.scpi_profile import ProfiledScpi
from bms_simulators.emulators.vedirect import VeDirect

# These are written from the instruments' protocols, never from our profiles, so that they can catch a profile's slip.
_INSTRUMENTS: dict[str, Callable[[Setup], Instrument]] = {
    "arbin": cyclers.Arbin,
    "bk-8600": partial(loads.Load, loads.BK_8600),
    "bq79616": Bq79616,
    "can": DbcNode,
    "daly": Daly,
    "ea-psb": EaPsb,
    "ivt-s": IvtS,
    "jbd": Jbd,
    "jk-bms": Jk,
    "keithley-2400": Keithley2400,
    "lines": Lines,
    "maccor": cyclers.Maccor,
    "neware": cyclers.Neware,
    "pace-bms": Pace,
    "pylontech-can": Pylontech,
    "pzem-017": Pzem,
    "riden-rd60xx": Riden,
    "rigol-dl3000": partial(loads.Load, loads.RIGOL_DL3021),
    "siglent-sdl1000x": partial(loads.Load, loads.SIGLENT_SDL1020X),
    "victron-vedirect": VeDirect,
}
_CELL_EMULATORS: dict[str, Callable[[Setup], Instrument]] = {"ngi-n83624": NgiN83624}
_ONE_WAY = {
    "bk-8600": "discharge",
    "riden-rd60xx": "charge",
    "rigol-dl3000": "discharge",
    "siglent-sdl1000x": "discharge",
}
# So that a channel's device table can be handed over as it is.
_DRIVERS_KEYS = {
    *("period_s", "calibration"),
    *(key for table in (DeviceSettings, ModbusOptions, ScpiOptions, StreamSettings) for key in table.model_fields),
}
_BOTH = frozenset({"charge", "discharge"})


def emulator_names() -> list[str]:
    """Of the instruments that read a battery, and so not of chambers and cell emulators."""
    return sorted([*_INSTRUMENTS, "sim-modbus", "sim-scpi", "simulator"])


def is_cell_emulator(profile: str) -> bool:
    return profile not in _INSTRUMENTS and isinstance(load_profile(profile), CellEmulatorProfile)


def make_instrument(setup: Setup) -> Instrument:
    instrument = _instrument_for(setup)
    for key in setup.settings.keys() - setup.heeded - _DRIVERS_KEYS:
        own_keys = ", ".join(sorted(setup.heeded | SerialSettings.model_fields.keys()))
        raise InputError(f"the {setup.profile} emulator: {key}: unknown key. It takes: {own_keys}.")
    return instrument


def _instrument_for(setup: Setup) -> Instrument:
    if setup.profile in CHAMBERS:
        return CHAMBERS[setup.profile](setup)
    if setup.profile in _CELL_EMULATORS:
        return _CELL_EMULATORS[setup.profile](setup)
    if setup.profile in _INSTRUMENTS:
        return _INSTRUMENTS[setup.profile](setup)
    profile = load_profile("sim-modbus" if setup.profile == "simulator" else setup.profile)
    if isinstance(profile, ModbusProfile):
        return ProfiledModbus(profile, setup)
    if isinstance(profile, ScpiProfile):
        return ProfiledScpi(profile, setup)
    if isinstance(profile, CellEmulatorProfile):
        return ProfiledCellEmulator(profile, setup)
    if isinstance(profile, dict) and profile["driver"] in _INSTRUMENTS:
        return _INSTRUMENTS[profile["driver"]](replace(setup, settings={**profile, **setup.settings}))
    names = ", ".join([*emulator_names(), *_CELL_EMULATORS])
    raise InputError(f"{setup.profile} has no emulator. Give a Modbus or SCPI profile's file, or one of: {names}.")


def directions(profile: str, settings: Mapping[str, Any] | None = None) -> frozenset[str]:
    """Which of "charge" and "discharge" the device can show. It reads the other as 0 A, or without its sign."""
    positive = validate(SignOptions, dict(settings or {}), f"the {profile} emulator").positive_current
    if profile in _INSTRUMENTS:
        only = positive if profile == "pzem-017" else _ONE_WAY.get(profile)
        return _BOTH if only is None else frozenset({only})
    loaded = load_profile(profile)
    field = loaded.fields.current_a if isinstance(loaded, ModbusProfile) else None
    if field is None or not field.type.startswith("u") or field.negate_if or field.offset:
        return _BOTH
    return frozenset({"discharge" if (field.scale > 0) == (positive == "discharge") else "charge"})
