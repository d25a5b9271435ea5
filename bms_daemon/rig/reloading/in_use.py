"""Which channels a reload may not take away, since a test would end or an output be left on."""

from collections.abc import Mapping

from bms_daemon.rig.channels.channel import Channel
from bms_daemon.rig.plan import ChannelPlan
from bms_daemon.rig.protection.interlock import Phase
from bms_daemon.rig.reloading.draft import Draft
from bms_drivers import InputError


def refuse_if_in_use(draft: Draft, channels: Mapping[str, Channel]) -> None:
    problems = []
    for name in draft.leaving:
        what = draft.changes.changed.get(name)
        if use := _use_of(channels[name]) or _lost_test_of(channels[name], draft.plans.get(name)):
            edit = f"changed ({', '.join(what)})" if what else "removed"
            problems.append(f"{draft.config.path}: channels.{name}: it would be {edit}, but {use}, or undo the edit.")
    if problems:
        raise InputError("\n".join(problems))


def _use_of(channel: Channel) -> str | None:
    controller, is_online = channel.controller, channel.supervisor.online
    if controller is None:
        return None
    interlock = controller.interlock
    if controller.runner.is_running:
        return "it is running a procedure. Send pause or stop first"
    if interlock.phase in (Phase.STARTING, Phase.ON):
        return "its output is on. Send stop first"
    # An instrument that has never answered, or went silent while it was off, must not keep a wrong port in the config.
    if interlock.phase is Phase.STOPPING and interlock.transitions and (controller.switch.may_be_on or is_online):
        return "its output is not yet known to be off. Mend its link and try again"
    if not controller.drives and is_online:
        return "it guards a test that the cycler is running. Wait for its end, restart the daemon"
    return None


def _lost_test_of(channel: Channel, plan: ChannelPlan | None) -> str | None:
    """`plan` is None if the channel would be removed."""
    test = channel.logbook.test
    if test and not test.procedure and plan is None:
        return f"it is recording the test {test.name}. Send end_test first"
    if test and test.procedure and plan and not plan.config.control:
        return f"its test {test.name} cannot go on without control. Send stop first"
    return None
