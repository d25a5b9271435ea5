"""From a config's device table to a device: finds the profile and its driver."""

import difflib
import functools
from collections.abc import Callable, Mapping
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from bms_drivers.calibration import CalibratedDevice, Calibration
from bms_drivers.cell_emulator.profile import CellEmulatorProfile
from bms_drivers.device import Device
from bms_drivers.errors import InputError
from bms_drivers.modbus.profile import ModbusProfile
from bms_drivers.profile import ProfileHeader
from bms_drivers.scpi.profile import ScpiProfile
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_drivers.toml_file import read_toml, validate

ENTRY_POINT_GROUP = "bms_daemon.drivers"
BUILT_IN_FOLDER = Path(__file__).with_name("profiles")
PROFILE_MODELS: Mapping[str, type[ModbusProfile | ScpiProfile | CellEmulatorProfile]] = {
    "modbus": ModbusProfile,
    "scpi": ScpiProfile,
    "cell-emulator": CellEmulatorProfile,
}

Profile = ModbusProfile | ScpiProfile | CellEmulatorProfile | dict[str, Any]
Driver = Callable[[DeviceSettings, Any, DeviceContext], Device]


def open_device(settings: DeviceSettings, context: DeviceContext) -> Device:
    """Validate the table and its profile, and make the device. The port is not touched until the first use."""
    key = ("profile", settings.profile, context.config_path)
    if key not in context.shared:
        try:
            context.shared[key] = load_profile(settings.profile, context.config_path.parent)
        except InputError as error:
            raise context.error("profile", str(error)) from None
    profile: Profile | None = context.shared[key]
    if isinstance(profile, CellEmulatorProfile):
        from bms_drivers.cell_emulator.device import CellEmulator

        return CellEmulator(settings, profile, context)
    table = settings.model_dump()
    calibration = validate(
        Calibration, table.pop("calibration", {}), context.config_path, (*context.key, "calibration")
    )
    if isinstance(profile, dict):
        name, profile = profile["driver"], {k: v for k, v in profile.items() if k not in ProfileHeader.model_fields}
    else:
        name = settings.profile if profile is None else profile.driver
    device = _load_driver(name)(DeviceSettings(**table), profile, context)
    return device if calibration == Calibration() else CalibratedDevice(device, calibration)


def load_profile(name_or_path: str, folder: Path = Path()) -> Profile | None:
    """A profile as its model if it has one, or else as its table. None for a driver that needs no profile."""
    if name_or_path in _built_in_profiles():
        return _read_profile(_built_in_profiles()[name_or_path])
    if name_or_path in PROFILE_MODELS:
        raise InputError(f"{name_or_path!r} is a driver, and needs to be told the fields. Give a profile's .toml file.")
    if name_or_path in _drivers():
        return None
    if name_or_path.isprintable() and (name_or_path.lower().endswith(".toml") or "/" in name_or_path):
        return _read_profile(folder / name_or_path)
    names = _profile_names()
    likely = difflib.get_close_matches(name_or_path[:80].lower(), names, n=1, cutoff=0.5)
    raise InputError(
        f"no profile is called {name_or_path[:80]!r}. {f'Did you mean {likely[0]!r}? ' if likely else ''}"
        f"Give a .toml file, or one of: {', '.join(names)}."
    )


def list_profiles() -> dict[str, str]:
    """Each name that `profile` can take, with a line about it."""
    return {name: _describe(name) for name in _profile_names()}


def _describe(name: str) -> str:
    if name in _built_in_profiles():
        return str(read_toml(_built_in_profiles()[name])["description"])
    try:
        return (_load_driver(name).__doc__ or "").strip().partition("\n")[0].removesuffix(".")
    except InputError as error:
        return str(error)


def _read_profile(path: Path) -> Profile:
    table = read_toml(path)
    header = validate(ProfileHeader, {key: table[key] for key in ProfileHeader.model_fields if key in table}, path)
    if header.driver in PROFILE_MODELS:
        return validate(PROFILE_MODELS[header.driver], table, path)
    if header.driver not in _drivers():
        names = ", ".join(sorted({*_drivers(), *PROFILE_MODELS}))
        raise InputError(f"{path}: driver: no such driver is installed. Choose one of: {names}.")
    if isinstance(table.get("dbc"), str):  # it lies beside its profile, wherever the config is
        table["dbc"] = str(path.absolute().parent / table["dbc"])
    return table


def _load_driver(name: str) -> Driver:
    try:
        driver: Driver = _drivers()[name].load()
    except (KeyError, ImportError, AttributeError) as error:
        raise InputError(f"the driver {name!r} cannot be loaded ({error}). Reinstall its package.") from None
    return driver


def _profile_names() -> list[str]:
    return sorted({*_built_in_profiles(), *_drivers()} - {*PROFILE_MODELS, "chamber"})


@functools.cache
def _built_in_profiles() -> dict[str, Path]:
    return {path.stem: path for path in BUILT_IN_FOLDER.glob("*.toml")}


@functools.cache
def _drivers() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP)}
