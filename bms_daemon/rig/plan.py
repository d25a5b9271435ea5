"""A config with all that it names loaded and checked. Nothing here touches a port."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from bms_daemon.cell import Cell, load_cell
from bms_daemon.rig.config import DEVICE_KEYS, ChannelConfig, RigConfig
from bms_daemon.rig.control.procedures.outline import Outline
from bms_daemon.rig.control.procedures.procedure import Library, Procedure
from bms_daemon.rig.control.procedures.vetting import ANY_RANGE_C, vet_procedure, vet_temperature_steps
from bms_daemon.rig.protection.limits import Limits, resolve_limits
from bms_daemon.rig.protection.outputs import ListedOutput, OutputList
from bms_drivers import Device, InputError
from bms_drivers.chamber import Chamber
from bms_drivers.combined import combine
from bms_drivers.device import runs_own_schedule
from bms_drivers.load_and_supply import LoadAndSupply
from bms_drivers.settings import DeviceContext, DeviceSettings, Takeover
from bms_drivers.toml_file import read_text

OpenDevice = Callable[[DeviceSettings, DeviceContext], Device]


@dataclass(frozen=True)
class ChannelPlan:
    name: str
    config: ChannelConfig
    cell: Cell
    capacity_ah: float
    limits: Limits
    library: Library
    launch: Procedure | None

    @property
    def stale_after_s(self) -> float:
        return max(3 * self.config.period_s, 2.0)


def plan_channels(config: RigConfig) -> list[ChannelPlan]:
    load_cell_once = cache(load_cell)
    plans = []
    for name, channel in config.channels.items():
        key = f"{config.path}: channels.{name}"
        with _blaming(f"{key}.cell"):
            cell = load_cell_once(channel.cell) if isinstance(channel.cell, str) else channel.cell
        with _blaming(f"{key}.capacity_ah"):
            capacity_ah = cell.checked_capacity_ah(channel.capacity_ah)
        with _blaming(f"{key}.limits"):
            limits = resolve_limits(channel.limits, cell, capacity_ah, channel.period_s)
        library = Library(config.path.absolute().parent, cell, capacity_ah, channel.procedures)
        for procedure_name, outline in channel.procedures.items():
            with _blaming(f"{key}.procedures.{procedure_name}"):
                _build(outline, library, limits, channel)
        with _blaming(f"{key}.procedure"):
            launch = _build(channel.procedure, library, limits, channel) if channel.procedure else None
        plans.append(ChannelPlan(name, channel, cell, capacity_ah, limits, library, launch))
    return plans


def _build(outline: Outline, library: Library, limits: Limits, channel: ChannelConfig) -> Procedure:
    procedure = library.build(outline, trusted=True)
    vet_temperature_steps(procedure, limits, ANY_RANGE_C if channel.chamber else None)
    # Until the first reading gives the number of cells, a power's current is not known: take the least.
    vet_procedure(procedure, limits, channel.period_s, channel.cells or 10**6)
    return procedure


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None


def list_outputs(config: RigConfig) -> OutputList:
    outputs = [
        ListedOutput(
            config_path=config.path.absolute(),
            channel=name,
            role=key,
            device=getattr(channel, key).model_dump(mode="json", exclude_none=True),
            cell=channel.cell if isinstance(channel.cell, str) else "",
            cells=channel.cells,
            period_s=channel.period_s,
            profile_text=_text_of(config.path.absolute().parent / getattr(channel, key).profile),
        )
        for name, channel in config.channels.items()
        if channel.control
        for key in channel.output_keys
    ]
    return OutputList(state_dir=config.state_dir, outputs=outputs)


def _text_of(profile: Path) -> str | None:
    with suppress(InputError):
        return read_text(profile) if profile.suffix.lower() == ".toml" else None
    return None


class DeviceOpener:
    """Makes the devices of one rig, which share their links."""

    def __init__(
        self,
        config: RigConfig,
        open_device: OpenDevice,
        monotonic_s: Callable[[], float],
        takeover: Takeover | None = None,
    ) -> None:
        self._config = config
        self._open_device = open_device
        self._monotonic_s = monotonic_s
        self._takeover = takeover or Takeover()
        self._shared: dict[Any, Any] = {}

    def open_table(self, name: str, key: str) -> Device:
        channel = self._config.channels[name]
        context = DeviceContext(
            config_path=self._config.path,
            key=("channels", name, key),
            cell=channel.cell,
            cells=channel.cells,
            period_s=channel.period_s,
            monotonic_s=self._monotonic_s,
            shared=self._shared,
            takeover=self._takeover,
            needs_current=key == ("current_device" if channel.current_device else "device"),
        )
        return self._open_device(getattr(channel, key), context)

    def open_chamber(self, name: str) -> Chamber:
        context = DeviceContext(
            self._config.path,
            ("chambers", name),
            "",
            monotonic_s=self._monotonic_s,
            shared=self._shared,
            takeover=self._takeover,
        )
        chamber = self._open_device(self._config.chambers[name], context)
        if not isinstance(chamber, Chamber):
            raise context.error("profile", "this is no chamber. Give one such as watlow-f4, with no calibration.")
        return chamber

    def open_channel(self, name: str) -> Device:
        channel = self._config.channels[name]
        main, current, temperature, control, supply = (
            self.open_table(name, key) if getattr(channel, key) else None for key in DEVICE_KEYS
        )
        assert main is not None
        device = combine(main, current=current, temperature=temperature, control=control)
        if supply:
            device = LoadAndSupply(device, supply, adds_current=not (current or control))
        if channel.control and device.output is None:
            raise InputError(
                f"{self._config.path}: channels.{name}.control: a device has no output to control. "
                "Add a [control] table to its profile or a control_device to the channel, or set control = false."
            )
        if runs_own_schedule(device.output) and (channel.procedure or channel.procedures):
            raise InputError(
                f"{self._config.path}: channels.{name}.procedure: this cycler runs its own schedule. "
                "Start its tests there, and remove the procedure."
            )
        return device
