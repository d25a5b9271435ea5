"""Switching a rig's outputs off from outside: through its daemon if one answers, and else at the instruments."""

import asyncio
from contextlib import suppress
from typing import Literal, NamedTuple

from bms_daemon.rig.config.output_list import forget_outputs, saved_outputs
from bms_daemon.rig.config.salvage import Salvage
from bms_daemon.rig.links.local_socket import STOP_PREFIX, ask_daemon
from bms_daemon.rig.safety.control_socket import daemon_listens
from bms_daemon.rig.safety.outputs import LAST_CHANCE_S, Outputs, still_on_warning
from bms_drivers import InputError

Warnings = dict[str, str | None]  # for each channel, None if its output is off


class Outcome(NamedTuple):
    warnings: Warnings
    doubts: list[str]  # mistakes in the config that may hide an output


def stop_through_daemon(config: Salvage, command: Literal["stop", "off"], channel: str | None) -> Warnings | None:
    """None if this rig's daemon does not answer. `off` keeps a procedure's place, and `stop` abandons it."""
    problems = ask_daemon(config, command, channel).get("problems")
    if problems is None:
        return None
    return {name: problem and still_on_warning(name, problem) for name, problem in problems.items()}


def stop_outputs(config: Salvage, command: Literal["stop", "off"], channel: str | None = None) -> Outcome:
    answered = stop_through_daemon(config, command, channel)
    # As the last daemon had them, and as the config has them now: either may be the one that is on.
    saved = [each for each in saved_outputs(config.state_dir) if each.config_path.resolve() == config.path.resolve()]
    known = {(each.channel, each.role): each.device for each in saved}
    listed = [*saved, *(each for each in config.outputs if each.device != known.get((each.channel, each.role)))]
    wanted = [each for each in listed if channel in (None, each.channel) and each.channel not in (answered or ())]
    is_listed_by_daemon = answered is not None or bool(saved)
    doubts = [] if is_listed_by_daemon else config.doubts
    if channel is not None and not (wanted or answered or doubts):
        if channel in config.channels:
            raise InputError(f"{config.path}: {channel} only reads, so it has no output to switch off.")
        raise InputError(f"{config.path}: there is no channel {channel!r}. Give one of {', '.join(config.channels)}.")

    outputs, warnings = Outputs(wanted, stops_schedules=command == "stop"), dict(answered or {})
    unopened = [(each, still_on_warning(each.channel, problem)) for each, problem in outputs.unopened]
    for each, warning in [*asyncio.run(outputs.switch_off(LAST_CHANCE_S)), *unopened]:
        if each in saved or not is_listed_by_daemon or warning is None:  # else no daemon has driven this table
            warnings[each.channel] = warnings.get(each.channel) or warning
    if answered is None and not daemon_listens(config.state_dir):
        for name in warnings if command == "stop" else ():
            with suppress(OSError, ValueError):
                (config.state_dir / f"{STOP_PREFIX}{name}").touch()
        if channel is None and saved and not any(warnings.values()):
            forget_outputs(config.state_dir)
    return Outcome(warnings, doubts)
