"""The board as the page asks for it: plain JSON values."""

import math
from typing import Literal

from bms_daemon.dashboard.board import Board, ChannelKey
from bms_daemon.dashboard.channel import Channel, ShownEvent
from bms_daemon.dashboard.history import Span
from bms_daemon.history.past import of_test
from bms_daemon.history.samples import for_page
from bms_daemon.mqtt.duplicate_rig import HEALTH_PERIOD_S

CARD_FIELDS = {
    "time_unix_s", "soc", "soc_sigma", "voltage_v", "current_a", "temperature_c", "time_to_cutoff_s", "capacity_ah",
    "step", "step_index", "cycle",
}  # fmt: skip
CARD_INFO_FIELDS = {
    "activity", "output", "steps", "cycles", "test", "cell_id", "trip_unix_s", "retention", "awaits_operator",
}  # fmt: skip
HEARD_S = 3 * HEALTH_PERIOD_S

Status = Literal["live", "stale", "offline", "implausible", "idle", "waiting", "unknown"]


def overview(board: Board) -> dict[str, object]:
    listed = board.listed
    shown_rigs = {rig for rig, _ in listed}
    return {
        "broker": {"address": board.broker_address, "problem": board.broker_problem},
        "ignored": {"count": board.ignored, "last": board.last_ignored},
        "rigs": [
            {
                "name": name,
                "online": rig.online,
                "health": rig.health.model_dump(include={"backlog", "journal_ok"}) if rig.health else None,
            }
            for name, rig in board.rigs.items()
            if name in shown_rigs
        ],
        "channels": [_card(board, key, channel) for key, channel in listed.items()],
        "events": [_event(event) | {"id": "/".join(key)} for key, event in board.events if key in listed],
    }


def detail(board: Board, key: ChannelKey, span: Span | None) -> dict[str, object]:
    channel = board.channels[key]
    window = channel.history.window(span, channel.is_fresh(board.monotonic_s()), channel.info)
    return {
        "record": channel.record.model_dump() if channel.record else None,
        "info": channel.info.model_dump() if channel.info else None,
        "truth": channel.truth.model_dump() if channel.truth else None,
        "events": [_event(event) for event in channel.events],
        "checks": [check.model_dump() for check in of_test(channel.checks, window.test)],
        "history": {
            "span": str(window.span),
            "times": window.times,
            "test": window.test.model_dump() if window.test else None,
            "is_rebuilding": channel.history.is_rebuilding,
            **for_page(window.samples),
        },
    }


def _card(board: Board, key: ChannelKey, channel: Channel) -> dict[str, object]:
    status, reason = _status(board, key[0], channel)
    return {
        "id": "/".join(key),
        "rig": key[0],
        "name": key[1],
        "status": status,
        "reason": reason,
        "is_daemon_heard": _is_daemon_heard(board, key[0], status),
        "is_recent": channel.is_recent(board.monotonic_s()),
        "age_s": board.monotonic_s() - channel.arrived_s if math.isfinite(channel.arrived_s) else None,
        "stale_after_s": channel.stale_after_s,
        "behind_s": channel.behind_s,
        "trip": channel.trip,
        "simulated": channel.simulated,
        "info": channel.info.model_dump(include=CARD_INFO_FIELDS) if channel.info else None,
        "record": channel.record.model_dump(include=CARD_FIELDS) if channel.record else None,
    }


def _status(board: Board, rig: str, channel: Channel) -> tuple[Status, str]:
    if board.broker_problem:
        return "unknown", "No connection to the broker"
    if _is_offline(board, rig):
        return "offline", "The daemon is offline"
    if channel.online is False:
        return _why_silent(channel)
    if channel.record is None:
        return "waiting", "No record yet"
    if not math.isfinite(channel.arrived_s):
        return "waiting" if channel.online else "stale", "Only a retained record so far"
    if not channel.is_fresh(board.monotonic_s()):
        return "stale", "Records have stopped"
    return "live", ""


def _is_daemon_heard(board: Board, rig: str, status: Status) -> bool:
    """Whether what it last said of a channel still holds. One that is there says why records stop, so none is stale."""
    if status in ("live", "stale", "unknown") or _is_offline(board, rig):
        return status == "live"
    return rig in board.rigs and board.monotonic_s() - board.rigs[rig].heard_s <= HEARD_S


def _is_offline(board: Board, rig: str) -> bool:
    return rig in board.rigs and board.rigs[rig].online is False


def _why_silent(channel: Channel) -> tuple[Status, str]:
    problem, kind = (channel.info.problem, channel.info.problem_kind) if channel.info else (None, None)
    if kind is None:
        # A daemon of the first release tells the cause only in its events.
        lost = next((each for each in reversed(channel.events) if each.kind in ("device_lost", "device_back")), None)
        if lost and lost.kind == "device_lost" and "implausible" in lost.message:
            kind = "implausible"
    cause = f": {problem.rstrip('.')}" if problem else ""
    if kind == "implausible":
        return "implausible", f"The instrument answers, but its readings are not believed{cause}"
    if kind == "idle":
        return "idle", f"The instrument has no new sample{cause}"
    return "offline", f"The instrument is offline{cause}"


def _event(event: ShownEvent) -> dict[str, object]:
    return {"time_unix_s": event.time_unix_s, "kind": event.kind, "message": event.message}
