"""Switching a rig's outputs off from outside: through its daemon if one answers, and else at the instruments."""

import asyncio
from typing import Literal, NamedTuple

from bms_daemon.rig.config.output_list import (
    ListedOutput,
    Mark,
    forget_outputs,
    leave_mark,
    remove_marks,
    saved_outputs,
)
from bms_daemon.rig.config.salvage import Salvage
from bms_daemon.rig.links.local_socket import ask_daemon, daemon_listens
from bms_daemon.rig.safety.outputs import LAST_CHANCE_S, OWNED, Outputs, claim_names, is_claimed, still_on_warning
from bms_drivers import InputError

Warnings = dict[str, str | None]  # for each channel, None if its output is off


class Outcome(NamedTuple):
    warnings: Warnings
    doubts: list[str]  # mistakes in the config that may hide an output


def stop_through_daemon(
    config: Salvage, command: Literal["stop", "off"], channel: str | None, is_for_restart: bool = False
) -> Warnings | None:
    """None if this rig's daemon does not answer. `off` keeps a procedure's place, and `stop` abandons it.

    A mark is left first, for the next daemon. One that obeys takes it away.
    """
    mark: Mark = "stopped" if command == "stop" else "paused"
    names = {each.channel for each in (*_saved(config), *config.outputs) if channel in (None, each.channel)}
    for name in () if is_for_restart else names:
        remove_marks(config.state_dir, name, [mark, "off"] if command == "stop" else [])  # those of an earlier stop
        leave_mark(config.state_dir, mark, name)
    answer = ask_daemon(config, command, channel)
    for name in names if "error" in answer else ():  # the folder is another rig's
        remove_marks(config.state_dir, name, [mark])
    if "problems" not in answer:
        return None
    return {name: problem and still_on_warning(name, problem) for name, problem in answer["problems"].items()}


def stop_outputs(
    config: Salvage, command: Literal["stop", "off"], channel: str | None = None, is_for_restart: bool = False
) -> Outcome:
    answered, saved = stop_through_daemon(config, command, channel, is_for_restart), _saved(config)
    # As the last daemon had them, and as the config has them now: either may be the one that is on.
    known = {(each.channel, each.role): each.device for each in saved}
    listed = [*saved, *(each for each in config.outputs if each.device != known.get((each.channel, each.role)))]
    wanted = [each for each in listed if channel in (None, each.channel) and each.channel not in (answered or ())]
    is_listed_by_daemon = answered is not None or bool(saved)
    doubts = [] if is_listed_by_daemon else config.doubts
    if channel is not None and not (wanted or answered or doubts):
        if channel in config.channels:
            raise InputError(f"{config.path}: {channel} only reads, so it has no output to switch off.")
        raise InputError(f"{config.path}: there is no channel {channel!r}. Give one of {', '.join(config.channels)}.")

    # A daemon that has not heard of this may switch on again. And systemd runs `off` after a start that was refused,
    # too, so that must spare another rig's test.
    listed_claims = claim_names(saved)
    foreign = [each for name, each in claim_names(wanted).items() if name not in listed_claims and is_claimed(name)]
    outputs = Outputs((each for each in wanted if command == "stop" or each not in foreign), command == "stop")
    problems = [*outputs.unopened, *((each, f"{OWNED}; stop it with its own config") for each in foreign)]
    untried, warnings = [(each, still_on_warning(each.channel, why)) for each, why in problems], dict(answered or {})
    # What is known comes first: on a serial port the other daemon may read our replies, which looks like a bad link.
    for each, warning in [*untried, *asyncio.run(outputs.switch_off(config.state_dir, LAST_CHANCE_S))]:
        if each in saved or not is_listed_by_daemon or warning is None:  # else no daemon has driven this table
            warnings[each.channel] = warnings.get(each.channel) or warning
    is_all_off = channel is None and not any(warnings.values())
    if saved and is_all_off and answered is None and not daemon_listens(config.state_dir):
        forget_outputs(config.state_dir)
    return Outcome(warnings, doubts)


def _saved(config: Salvage) -> list[ListedOutput]:
    return [each for each in saved_outputs(config.state_dir) if each.config_path.resolve() == config.path.resolve()]
