"""Switching a rig's outputs off from outside: through its daemon if one answers, and else at the instruments."""

import asyncio
import os
from typing import Literal

from bms_daemon.rig.config_salvage import Salvage
from bms_daemon.rig.control.local_socket import ask_daemon, daemon_listens
from bms_daemon.rig.protection.outputs import Outputs, forget_outputs, saved_outputs
from bms_daemon.rig.protection.switching_off import LAST_CHANCE_S, still_on_warning
from bms_drivers import InputError

Warnings = dict[str, str | None]  # for each channel, None if its output is off


def stop_through_daemon(config: Salvage, command: Literal["stop", "off"], channel: str | None) -> Warnings | None:
    """None if this rig's daemon does not answer. `off` keeps a procedure's place, and `stop` abandons it."""
    request = {"command": command, "channel": channel, "rig": config.rig, "config": os.path.realpath(config.path)}
    problems = (ask_daemon(config.state_dir, request) or {}).get("problems")
    if problems is None:
        return None
    return {name: problem and still_on_warning(name, problem) for name, problem in problems.items()}


def stop_outputs(config: Salvage, command: Literal["stop", "off"], channel: str | None = None) -> Warnings:
    answered = stop_through_daemon(config, command, channel)
    # As the last daemon had them, and as the config has them now: either may be the one that is on.
    saved = [each for each in saved_outputs(config.state_dir) if each.config_path.resolve() == config.path.resolve()]
    known = {each.channel: each.device for each in saved}
    listed = [*saved, *(each for each in config.outputs if each.device != known.get(each.channel))]
    wanted = [each for each in listed if channel in (None, each.channel) and each.channel not in (answered or ())]
    if channel is not None and not wanted and not answered:
        if channel in config.channels:
            raise InputError(f"{config.path}: {channel} only reads, so it has no output to switch off.")
        raise InputError(f"{config.path}: there is no channel {channel!r}. Give one of {', '.join(config.channels)}.")

    outputs, warnings = Outputs(wanted, stops_schedules=command == "stop"), dict(answered or {})
    for name, warning in asyncio.run(outputs.switch_off(LAST_CHANCE_S)):
        warnings.setdefault(name, warning)
    for name, problem in outputs.unopened.items():
        if answered is None and not saved:  # else a daemon's own word shows that it never drove this table
            warnings[name] = still_on_warning(name, problem)
        elif name in known:
            warnings.setdefault(name, still_on_warning(name, problem))
    if saved and channel is None and not any(warnings.values()) and not daemon_listens(config.state_dir):
        forget_outputs(config.state_dir)
    return warnings
