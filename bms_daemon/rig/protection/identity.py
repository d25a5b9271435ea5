"""What tells a controlled instrument from the others, whatever its channel is called."""

import os
from collections import Counter
from pathlib import Path

from bms_daemon.rig.config import RigConfig
from bms_drivers.settings import DeviceSettings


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
        ports = {port.lower().rstrip("/").replace("//localhost:", "//127.0.0.1:") or device.profile}
    else:  # a pty's number passes from one program to the next, so only its link counts
        ports = {str(folder / port), os.path.realpath(folder / port)}
        ports = {path for path in ports if not path.startswith("/dev/pts/")} or ports
    keys = device.model_extra or {}
    if "channel" in keys:  # of a cycler, whose other channels hold other cells
        return {f"{port} channel {keys['channel']}" for port in ports}
    address = f" address {keys.get('address', 'default')}"
    return {port + detail for port in ports for detail in ("", address, f"{address} {device.profile}")}
