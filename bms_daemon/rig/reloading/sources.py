"""All that a channel is made from, files included, in a form that shows whether any of it has been edited."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from bms_daemon.rig.config import DEVICE_KEYS, RigConfig
from bms_daemon.rig.plan import ChannelPlan
from bms_drivers import InputError
from bms_drivers.registry import Profile, load_profile
from bms_drivers.settings import DeviceSettings

Parts = Mapping[str, object]  # under the names by which a user is told of a difference


class Sources(NamedTuple):
    channels: dict[str, Parts]
    chambers: dict[str, Parts]
    addresses: dict[str, set[tuple[object, ...]]]  # of each controlled channel's outputs


def read_sources(config: RigConfig, plans: Iterable[ChannelPlan]) -> Sources:
    """Call it before the devices are made. Then an edit in between is at worst applied twice, and never missed."""
    files = _Files(config.path.absolute().parent)
    chambers: dict[str, Parts] = {
        name: {"table": table.model_dump(), **files.of(table, "")} for name, table in config.chambers.items()
    }
    sources = Sources({}, chambers, {})
    for plan in plans:
        channel = plan.config
        parts = channel.model_dump()
        if isinstance(channel.cell, str):
            parts["cell file"] = plan.cell.model_dump_json()
        parts["procedure file"] = [(each.fingerprint, [*map(files.digest, each.profiles)]) for each in plan.procedures]
        parts["chamber"] = channel.chamber and (channel.chamber, chambers[channel.chamber])
        for key in DEVICE_KEYS:
            if table := getattr(channel, key):
                parts |= files.of(table, f"{key}'s ")
        sources.channels[plan.name] = parts
        outputs = [getattr(channel, key) for key in channel.output_keys if channel.control]
        sources.addresses[plan.name] = {files.address_of(table) for table in outputs if table.port}
    return sources


def differences(old: Parts, new: Parts) -> list[str]:
    """A file is named only if the key that leads to it is the same."""
    differing = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    keys = {name.removesuffix("s") for name in differing if " " not in name}
    return [name for name in differing if " " not in name or name.split()[0].removesuffix("'s") not in keys]


class _Files:
    """Reads each only once."""

    def __init__(self, folder: Path) -> None:
        self.digest: Callable[[str], bytes | None] = cache(self._digest)
        self._profile = cache(self._load_profile)
        self._folder = folder

    def of(self, table: DeviceSettings, prefix: str) -> dict[str, object]:
        profile = self._profile(table.profile)
        keys = {**(profile if isinstance(profile, dict) else {}), **(table.model_extra or {})}
        paths = {key: path for key, path in keys.items() if key == "dbc" or key.endswith("_file")}
        return {f"{prefix}profile": profile} | {prefix + key: self.digest(str(path)) for key, path in paths.items()}

    def address_of(self, table: DeviceSettings) -> tuple[object, ...]:
        """The profile counts, as two of them may reach the two outputs of one instrument."""
        port, keys, profile = (table.port or "").strip(), table.model_extra or {}, self._profile(table.profile)
        where = port.lower().rstrip("/") if "://" in port else os.path.realpath(self._folder / port)
        address = keys.get("address", getattr(getattr(profile, "link", None), "address", 1))
        return where.replace("//localhost:", "//127.0.0.1:"), str(address), str(keys.get("channel")), table.profile

    def _load_profile(self, name: str) -> Profile | None:
        with suppress(InputError):  # making the device says what is wrong, and where
            return load_profile(name, self._folder)
        return None

    def _digest(self, name: str) -> bytes | None:
        with suppress(OSError, ValueError):
            if (path := self._folder / name).is_file():
                with path.open("rb") as file:
                    return hashlib.file_digest(file, "sha256").digest()
        return None
