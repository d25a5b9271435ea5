"""A config's devices, which share their links, and what tells their outputs apart. Nothing here touches a port."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from bms_daemon.rig.config.output_list import ListedOutput, OutputList, plain_url
from bms_daemon.rig.config.tables import DEVICE_KEYS, RigConfig
from bms_drivers import Device, InputError
from bms_drivers.chamber import Chamber
from bms_drivers.combined import combine
from bms_drivers.device import can_charge, runs_own_schedule
from bms_drivers.links.port import Port
from bms_drivers.links.settings import sharing_key
from bms_drivers.load_and_supply import LoadAndSupply
from bms_drivers.settings import DeviceContext, DeviceSettings, Takeover
from bms_drivers.toml_file import read_text

OpenDevice = Callable[[DeviceSettings, DeviceContext], Device]
Owner = tuple[Literal["channels", "chambers"], str]

FILE_KINDS = ("profile", "dbc")  # shared only so that each is read once


class _Shared(dict[Any, Any]):
    """What drivers share. It notes the keys that they take, and so which links a channel is on."""

    taken: set[Any]

    def __getitem__(self, key: Any) -> Any:
        self.taken.add(key)
        return super().__getitem__(key)

    def setdefault(self, key: Any, default: Any = None) -> Any:
        self.taken.add(key)
        return super().setdefault(key, default)


def _is_file(key: Any) -> bool:
    return isinstance(key, tuple) and key[0] in FILE_KINDS


class DeviceOpener:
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
        self._shared = _Shared()
        self._taken: dict[Owner, set[Any]] = defaultdict(set)
        self._cycler_channels: dict[str, str] = {}

    def adopt_files(self, running: "DeviceOpener", kept: Collection[Owner]) -> None:
        """So that the files of the `kept` are not read again."""
        self._shared.update({key: part for key, part in running._parts_of(kept).items() if _is_file(key)})

    def adopt_links(self, running: "DeviceOpener", kept: Collection[Owner]) -> list[Owner]:
        """Take the links that the `kept` are using. Returns the others on them, whose devices must be made again."""
        links = {
            # An adapter that has been plugged in again may have another path now.
            sharing_key(part.endpoint) if isinstance(part, Port) else key: part
            for key, part in running._parts_of(kept).items()
            if not _is_file(key)
        }
        self._shared.update(links)
        return [owner for owner, keys in self._taken.items() if owner not in kept and keys & links.keys()]

    def _parts_of(self, owners: Collection[Owner]) -> dict[Any, Any]:
        keys = {key for owner in owners for key in self._taken[owner]}
        return {key: part for key, part in self._shared.items() if key in keys}

    def open_table(self, name: str, key: str) -> Device:
        channel = self._config.channels[name]
        context = replace(
            self._context_of(("channels", name), key),
            cell=channel.cell,
            cells=channel.cells,
            period_s=channel.period_s,
            needs_current=key == ("current_device" if channel.current_device else "device"),
        )
        return self._open_device(getattr(channel, key), context)

    def _context_of(self, owner: Owner, *key: str) -> DeviceContext:
        self._shared.taken = self._taken[owner]
        return DeviceContext(
            self._config.path,
            (*owner, *key),
            cell="",
            monotonic_s=self._monotonic_s,
            shared=self._shared,
            takeover=self._takeover,
        )

    def open_chamber(self, name: str) -> Chamber:
        context = self._context_of(("chambers", name))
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
        if runs_own_schedule(main.output):
            self._claim_cycler_channel(name, str(main.output))
        if supply and supply.output and not can_charge(supply.output):
            raise InputError(
                f"{self._config.path}: channels.{name}.charge_device: this instrument cannot charge. "
                "Name the supply here, and the load as `device`."
            )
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

    def _claim_cycler_channel(self, name: str, cycler_channel: str) -> None:
        other = self._cycler_channels.setdefault(cycler_channel, name)
        if other != name:
            raise InputError(
                f"{self._config.path}: channels.{name}.device.channel: {other} has {cycler_channel} already. "
                "Give each its own."
            )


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


def identify_controlled(config: RigConfig) -> dict[str, frozenset[str]]:
    """For each controlled channel, the ways of naming its instrument that fit no other channel."""
    controlled = {name: channel for name, channel in config.channels.items() if channel.control}
    folder = config.path.absolute().parent
    names = {
        name: {each for key in channel.output_keys for each in _names_of(getattr(channel, key), folder)}
        for name, channel in controlled.items()
    }
    users = Counter(each for own in names.values() for each in own)
    return {
        name: frozenset([each for each in own if users[each] == 1] or [f"channel {name}"])
        for name, own in names.items()
    }


def _names_of(device: DeviceSettings, folder: Path) -> set[str]:
    port = (device.port or "").strip()
    if not port or "://" in port:
        ports = {plain_url(port) or device.profile}
    else:  # a pty's number passes from one program to the next, so only its link counts
        ports = {str(folder / port), os.path.realpath(folder / port)}
        ports = {path for path in ports if not path.startswith("/dev/pts/")} or ports
    keys = device.model_extra or {}
    if "channel" in keys:  # of a cycler, whose other channels hold other cells
        return {f"{port} channel {keys['channel']}" for port in ports}
    address = f" address {keys.get('address', 'default')}"
    return {port + detail for port in ports for detail in ("", address, f"{address} {device.profile}")}
