"""The board as the page asks for it: plain JSON values."""

import base64
import math
from typing import Literal

from bms_daemon.dashboard.board import Board, ChannelKey
from bms_daemon.dashboard.channel import Channel, ShownEvent
from bms_daemon.dashboard.history import Sample

CARD_FIELDS = {"soc", "soc_sigma", "voltage_v", "current_a", "temperature_c", "time_to_cutoff_s", "capacity_ah", "step"}

Status = Literal["live", "stale", "offline", "waiting", "unknown"]


def overview(board: Board) -> dict[str, object]:
    shown_rigs = {rig for rig, _ in board.channels}
    return {
        "broker": {"address": board.broker_address, "problem": board.broker_problem},
        "ignored": {"count": board.ignored, "last": board.last_ignored},
        "rigs": [
            {"name": name, "online": rig.online, "health": rig.health.model_dump() if rig.health else None}
            for name, rig in board.rigs.items()
            if name in shown_rigs
        ],
        "channels": [_card(board, key, channel) for key, channel in board.channels.items()],
        "events": [_event(event) | {"id": "/".join(key)} for key, event in board.events],
    }


def detail(channel: Channel, span_s: int) -> dict[str, object]:
    window = channel.history.window(span_s)
    return {
        "record": channel.record.model_dump() if channel.record else None,
        "info": channel.info.model_dump() if channel.info else None,
        "truth": channel.truth.model_dump() if channel.truth else None,
        "events": [_event(event) for event in channel.events],
        "history": {
            "columns": Sample._fields,
            "interval_s": window.interval_s,
            "samples": base64.b64encode(window.packed_samples).decode(),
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
        "age_s": board.monotonic_s() - channel.arrived_s if math.isfinite(channel.arrived_s) else None,
        "stale_after_s": channel.stale_after_s,
        "behind_s": channel.behind_s,
        "trip": channel.trip,
        "simulated": channel.simulated,
        "activity": channel.info.activity if channel.info else None,
        "record": channel.record.model_dump(include=CARD_FIELDS) if channel.record else None,
    }


def _status(board: Board, rig: str, channel: Channel) -> tuple[Status, str]:
    if board.broker_problem:
        return "unknown", "No connection to the broker"
    if rig in board.rigs and board.rigs[rig].online is False:
        return "offline", "The daemon is offline"
    if channel.online is False:
        return "offline", "The instrument is offline"
    if channel.record is None:
        return "waiting", "No record yet"
    if not math.isfinite(channel.arrived_s):
        return "stale", "A retained record of unknown age"
    if not channel.is_fresh(board.monotonic_s()):
        return "stale", "Records have stopped"
    return "live", ""


def _event(event: ShownEvent) -> dict[str, object]:
    return {"time_unix_s": event.time_unix_s, "kind": event.kind, "message": event.message}
