"""A config with all that it names read and checked, and compared with the one that runs.

`check`, `run` and `reload` all begin here, so they refuse the same things. Nothing here touches a port.
"""

import asyncio
import gc
import hashlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel, Field

from bms_daemon.journal.simulated import refuse_simulated
from bms_daemon.rig.channel.channel import Channel
from bms_daemon.rig.channel.plan import ChannelPlan, plan_channels
from bms_daemon.rig.config.devices import DeviceOpener, Owner, identify_controlled, list_outputs
from bms_daemon.rig.config.output_list import Address, ListedOutput, OutputList, addresses_of
from bms_daemon.rig.config.tables import DEVICE_KEYS, AlertSettings, RigConfig
from bms_daemon.rig.links.alerts import Recipient, open_recipients
from bms_daemon.rig.safety.outputs import claim_names
from bms_drivers import Device, InputError
from bms_drivers.chamber import Chamber
from bms_drivers.device import runs_own_schedule
from bms_drivers.registry import Profile, load_profile
from bms_drivers.settings import DeviceSettings

RELOADED_KEYS = ("path", "version", "channels", "chambers", "alerts")
Parts = Mapping[str, object]  # under the names by which a user is told of a difference
NEVER = 2**30
LARGE_AFTER_COLLECTIONS = 20  # of the middle generation, each after some thousands of new objects


class Changes(BaseModel):
    added: list[str] = Field(default_factory=list)
    changed: dict[str, list[str]] = Field(default_factory=dict)  # each channel's keys and files that differ
    removed: list[str] = Field(default_factory=list)
    unchanged: list[str] = Field(default_factory=list)
    alerts_changed: bool = False
    notes: list[str] = Field(default_factory=list)  # what the channels now do by themselves, or wait for
    warnings: list[str] = Field(default_factory=list)  # outputs that did not answer

    def lines(self) -> list[str]:
        lines = [
            *(f"{name}: added" for name in self.added),
            *(f"{name}: changed ({', '.join(what)})" for name, what in self.changed.items()),
            *(f"{name}: removed" for name in self.removed),
            *["alerts: changed"] * self.alerts_changed,
        ]
        if not lines:
            return ["The config is unchanged.", *self.notes] if self.notes else ["Nothing has changed."]
        return [*lines, *self.notes, *[f"{len(self.unchanged)} other channel(s) left alone."] * bool(self.unchanged)]


@dataclass(frozen=True)
class Draft:
    """`plans`, `devices` and `chambers` hold only what is new or changed."""

    config: RigConfig
    sources: "Sources"
    opener: DeviceOpener
    changes: Changes
    plans: dict[str, ChannelPlan]
    devices: dict[str, Device]
    chambers: dict[str, Chamber]
    kept: list[Owner]
    identities: dict[str, frozenset[str]]  # of each controlled channel's instrument
    outputs: OutputList
    claims: dict[bytes, ListedOutput]
    alerts: AlertSettings | None
    recipients: list[Recipient]

    @property
    def leaving(self) -> list[str]:
        return [*self.changes.changed, *self.changes.removed]

    @property
    def kept_chambers(self) -> set[str]:
        return {name for table, name in self.kept if table == "chambers"}

    @property
    def drives(self) -> bool:
        return any(
            plan.config.control and not runs_own_schedule(self.devices[name].output)
            for name, plan in self.plans.items()
        )

    def refuse_if_in_use(self, channels: Mapping[str, Channel]) -> None:
        """A slip in an editor must not end a test, or leave an output on."""
        problems = []
        for name in self.leaving:
            if use := channels[name].why_in_use(self.plans.get(name)):
                what = self.changes.changed.get(name)
                edit = f"changed ({', '.join(what)})" if what else "removed"
                problems.append(
                    f"{self.config.path}: channels.{name}: it would be {edit}, but {use}, or undo the edit."
                )
        if problems:
            raise InputError("\n".join(problems))

    async def join_links(self, running: "Draft") -> None:
        """A device on a link that stays in use is made again, on that link. Only the loop may touch one."""
        for table, name in self.opener.adopt_links(running.opener, self.kept):
            if table == "channels":
                self.devices[name] = self.opener.open_channel(name)
            else:
                self.chambers[name] = self.opener.open_chamber(name)
            await asyncio.sleep(0)


def make_draft(config: RigConfig, opener: DeviceOpener, running: Draft | None = None, simulated: bool = False) -> Draft:
    """Raises `InputError`. With nothing `running`, every channel is new."""
    if running and (
        fixed := [key for key, value in config if key not in RELOADED_KEYS and value != getattr(running.config, key)]
    ):
        raise InputError(
            f"{config.path}: {', '.join(fixed)}: cannot change while the daemon runs. Put it back, or restart."
        )
    plans = plan_channels(config)
    config.mqtt.connector()
    if not simulated and any(each.device.profile != "simulator" for each in config.channels.values()):
        refuse_simulated(config.state_dir)
    old, sources = running.sources if running else Sources({}, {}), read_sources(config, plans)
    changes = _compare(old, sources)
    kept: list[Owner] = [("channels", name) for name in changes.unchanged]
    kept += [("chambers", name) for name, parts in sources.chambers.items() if parts == old.chambers.get(name)]
    if running:
        opener.adopt_files(running.opener, kept)
    # The devices of the whole rig are made, on links of their own, to find those that do not agree on a link.
    devices = {name: opener.open_channel(name) for name in config.channels}
    chambers = {name: opener.open_chamber(name) for name in config.chambers}
    new = [name for name in devices if name not in changes.unchanged]
    outputs = list_outputs(config)
    _refuse_shared_outputs(outputs, changes.unchanged)
    alerts = None if simulated else config.alerts  # a rehearsal wakes nobody
    return Draft(
        config,
        sources,
        opener,
        changes,
        {plan.name: plan for plan in plans if plan.name in new},
        {name: devices[name] for name in new},
        {name: chamber for name, chamber in chambers.items() if ("chambers", name) not in kept},
        kept,
        identify_controlled(config),
        outputs,
        claim_names(outputs.outputs),
        alerts,
        open_recipients(alerts, config.path) if alerts else [],
    )


def _refuse_shared_outputs(outputs: OutputList, running: Collection[str]) -> None:
    """One cell would get the other's current."""
    owners: dict[Address, ListedOutput] = {}
    for output, address in addresses_of(sorted(outputs.outputs, key=lambda each: each.channel not in running)):
        if (owner := owners.setdefault(address, output)) is not output:
            raise InputError(
                f"{output.config_path}: channels.{output.channel}: {owner.channel} controls this output already, as "
                f"its {owner.role}. Give {output.role} the port and address of an instrument of its own."
            )


def _compare(old: "Sources", new: "Sources") -> Changes:
    differing = {
        name: differences(old.channels[name], parts) for name, parts in new.channels.items() if name in old.channels
    }
    return Changes(
        added=[name for name in new.channels if name not in old.channels],
        changed={name: what for name, what in differing.items() if what},
        removed=[name for name in old.channels if name not in new.channels],
        unchanged=[name for name, what in differing.items() if not what],
    )


class Sources(NamedTuple):
    channels: dict[str, Parts]
    chambers: dict[str, Parts]


def read_sources(config: RigConfig, plans: Iterable[ChannelPlan]) -> Sources:
    """Call it before the devices are made. Then an edit in between is at worst applied twice, and never missed."""
    files = _Files(config.path.absolute().parent)
    chambers: dict[str, Parts] = {
        name: {"table": table.model_dump(), **files.of(table, "")} for name, table in config.chambers.items()
    }
    sources = Sources({}, chambers)
    for plan in plans:
        channel = plan.config
        parts = channel.model_dump()
        if isinstance(channel.cell, str):
            parts["cell file"] = plan.cell.model_dump_json()
        parts["procedure file"] = [each.content for each in plan.procedures]
        parts["chamber"] = channel.chamber and (channel.chamber, chambers[channel.chamber])
        for key in DEVICE_KEYS:
            if table := getattr(channel, key):
                parts |= files.of(table, f"{key}'s ")
        sources.channels[plan.name] = parts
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


@contextmanager
def without_full_collections() -> Iterator[None]:
    """One holds every thread up for 0.1 s once a large DBC is loaded. So such a file is frozen, as at a start."""
    young, middle, old = gc.get_threshold()
    before = gc.get_count()[2]
    gc.set_threshold(young, middle, NEVER)
    try:
        yield
        # Frozen cycles are never freed, so this is left to a program that freezes anyway, and to a large file.
        if gc.get_count()[2] - before > LARGE_AFTER_COLLECTIONS and gc.get_freeze_count():
            gc.freeze()
    finally:
        gc.set_threshold(young, middle, old)
