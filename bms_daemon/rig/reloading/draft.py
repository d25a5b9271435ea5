"""An edited config, checked and compared with the running one. Making it reads files, and touches nothing that runs."""

from dataclasses import dataclass

from bms_daemon.rig.alerts.recipients import Recipient, open_recipients
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config import RigConfig
from bms_daemon.rig.device_opener import DeviceOpener, Owner
from bms_daemon.rig.plan import ChannelPlan, list_outputs, plan_channels
from bms_daemon.rig.protection.outputs import OutputList
from bms_daemon.rig.reloading.changes import Changes
from bms_daemon.rig.reloading.sources import Sources, differences, read_sources
from bms_daemon.rig.sampling.tracker import Tracker
from bms_drivers import Device, InputError
from bms_drivers.chamber import Chamber
from bms_drivers.device import runs_own_schedule

RELOADED_KEYS = ("path", "version", "channels", "chambers", "alerts")


@dataclass(frozen=True)
class Draft:
    """`plans`, `devices` and `chambers` hold only what is new or changed."""

    config: RigConfig
    sources: Sources
    opener: DeviceOpener
    changes: Changes
    plans: dict[str, ChannelPlan]
    devices: dict[str, Device]
    chambers: dict[str, Chamber]
    kept: list[Owner]
    outputs: OutputList
    recipients: list[Recipient]

    @property
    def leaving(self) -> list[str]:
        return [*self.changes.changed, *self.changes.removed]

    @property
    def drives(self) -> bool:
        return any(
            plan.config.control and not runs_own_schedule(self.devices[name].output)
            for name, plan in self.plans.items()
        )


def make_draft(config: RigConfig, running: RigConfig, sources: Sources, opener: DeviceOpener, clock: Clock) -> Draft:
    """Raises `InputError` for all that a start would refuse, and for what cannot change while the daemon runs."""
    if fixed := [key for key, value in config if key not in RELOADED_KEYS and value != getattr(running, key)]:
        raise InputError(
            f"{config.path}: {', '.join(fixed)}: cannot change while the daemon runs. Put it back, or restart."
        )
    all_plans = plan_channels(config)
    new_sources = read_sources(config, all_plans)
    changes = _compare(sources, new_sources)
    kept_chambers = [name for name, parts in new_sources.chambers.items() if parts == sources.chambers.get(name)]
    kept: list[Owner] = [("channels", name) for name in changes.unchanged]
    kept += [("chambers", name) for name in kept_chambers]
    # The devices of the whole rig are made, on links of their own, to find those that do not agree on a link.
    new_opener = opener.for_edited(config, kept)
    devices = {name: new_opener.open_channel(name) for name in config.channels}
    chambers = {name: new_opener.open_chamber(name) for name in config.chambers}
    plans = {plan.name: plan for plan in all_plans if plan.name not in changes.unchanged}
    for name, plan in plans.items():
        for other in changes.unchanged:
            if new_sources.addresses[name] & new_sources.addresses[other]:
                raise InputError(
                    f"{config.path}: channels.{name}: {other} controls this output already. "
                    "Give it the port and address of its own instrument."
                )
        Tracker(plan, clock).start_afresh(plan.config.cells or 1)  # a cell's first filter works out its tables
    return Draft(
        config,
        new_sources,
        new_opener,
        changes,
        plans,
        {name: devices[name] for name in plans},
        {name: chamber for name, chamber in chambers.items() if name not in kept_chambers},
        kept,
        list_outputs(config),
        open_recipients(config.alerts, config.path) if config.alerts else [],
    )


def _compare(old: Sources, new: Sources) -> Changes:
    differing = {
        name: differences(old.channels[name], parts) for name, parts in new.channels.items() if name in old.channels
    }
    return Changes(
        added=[name for name in new.channels if name not in old.channels],
        changed={name: what for name, what in differing.items() if what},
        removed=[name for name in old.channels if name not in new.channels],
        unchanged=[name for name, what in differing.items() if not what],
    )
