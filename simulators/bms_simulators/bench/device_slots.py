"""Each device table of a config, and the plant that stands behind a channel's devices."""

import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from bms_daemon.rig.channel.plan import ChannelPlan
from bms_daemon.rig.config import DEVICE_KEYS, RigConfig
from bms_daemon.rig.config.devices import DeviceOpener
from bms_drivers import InputError
from bms_drivers.calibration import Calibration
from bms_drivers.device import runs_own_schedule
from bms_drivers.mqtt import MqttOptions
from bms_drivers.profile import ProfileHeader
from bms_drivers.registry import load_profile, open_device
from bms_drivers.settings import DeviceSettings
from bms_drivers.streams.samples import StreamSettings
from bms_drivers.toml_file import validate
from bms_simulators.emulators import emulator_names
from bms_simulators.plant import Setup
from bms_simulators.plant.driver import read_settings
from bms_simulators.plant.load import RECHARGE_C_RATE, one_way_setup
from bms_simulators.plant.settings import LoadSettings, PlantSettings

SIMULATOR = "simulator"
LIMIT_SHARE = 0.8  # of a current limit, that the default load may reach
LIMIT_MARGIN = 0.02  # of a voltage limit, that it keeps clear of


@dataclass(frozen=True)
class DeviceSlot:
    """One device table of a config, and the emulator that can replace its device."""

    channel: str
    role: str
    settings: DeviceSettings
    calibration: Calibration
    emulator: str | None  # a name or a profile's path; None where there is none
    options: Mapping[str, Any]  # the table's other keys, over those of its profile
    runs_own_schedule: bool

    @property
    def key(self) -> tuple[str, ...]:
        return "channels", self.channel, self.role


def find_slots(config: RigConfig) -> list[DeviceSlot]:
    """Also checks each table as the daemon would, which touches no port. Another package's driver is never called."""
    opener = DeviceOpener(config, open_device, time.monotonic)
    return [
        _slot(config, name, role, opener)
        for name, channel in config.channels.items()
        for role in DEVICE_KEYS
        if getattr(channel, role)
    ]


def _slot(config: RigConfig, channel: str, role: str, opener: DeviceOpener) -> DeviceSlot:
    key, folder = ("channels", channel, role), config.path.absolute().parent
    settings: DeviceSettings = getattr(config.channels[channel], role)
    options = dict(settings.model_extra or {})
    corrections = options.pop("calibration", {})
    calibration = validate(Calibration, corrections, config.path, (*key, "calibration"))
    try:
        profile = load_profile(settings.profile, folder)
    except InputError as error:
        raise InputError(f"{config.path}: {'.'.join(key)}.profile: {error}") from None
    emulator: str | None = settings.profile
    output = None
    if isinstance(profile, dict):
        emulator = profile["driver"]
        options = {name: value for name, value in profile.items() if name not in ProfileHeader.model_fields} | options

    if emulator == "mqtt":
        # Its samples come as `lines` instead, through the same parser: on its topic, a real rig might take them.
        validate(MqttOptions, options, config.path, key)
        options = {name: value for name, value in options.items() if name in StreamSettings.model_fields}
        table = {"profile": "lines", "port": f"tcp://{'/'.join(key)}", "calibration": corrections, **options}
        emulator, settings = "lines", DeviceSettings(**table)
    elif emulator in emulator_names() and emulator != SIMULATOR:
        output = opener.open_table(channel, role).output
    elif profile is None or isinstance(profile, dict):
        emulator = None
    else:
        opener.open_table(channel, role)
        emulator = str(folder / settings.profile)
    options = {"period_s": config.channels[channel].period_s} | options
    return DeviceSlot(channel, role, settings, calibration, emulator, options, runs_own_schedule(output))


def default_setup(config: RigConfig, plan: ChannelPlan, slots: list[DeviceSlot], directions: Collection[str]) -> Setup:
    """The battery that the config describes, under a load that its instruments can show and its limits allow."""
    channel = plan.config
    described = Setup(plant=PlantSettings(cell=channel.cell, cells=channel.cells))
    if channel.device.profile == SIMULATOR:
        own = read_settings(channel.device, config.path, slots[0].key)
        return own.over(described)
    ratio = plan.capacity_ah / plan.cell.capacity_ah
    parallel = max(1, round(ratio))
    plant: dict[str, Any] = {"parallel": parallel, "capacity_factor": ratio / parallel}
    if channel.initial_soc is not None:
        plant["initial_soc"] = channel.initial_soc
    setup = Setup(plant=PlantSettings(**plant)).over(one_way_setup(directions).over(described))
    limits = plan.limits
    one_c_a = min(plan.capacity_ah, LIMIT_SHARE * min(limits.max_discharge_a, limits.max_charge_a / RECHARGE_C_RATE))
    margin_v = min(LIMIT_MARGIN * plan.cell.full_v, (limits.max_cell_v - limits.min_cell_v) / 4)
    load = {
        "scale": one_c_a / (parallel * plan.cell.capacity_ah),
        "min_cell_v": limits.min_cell_v + margin_v,
        "max_cell_v": limits.max_cell_v - margin_v,
    }
    return setup.model_copy(update={"load": (setup.load or LoadSettings()).model_copy(update=load)})
