"""Topic names: `bms/<rig>/<leaf>` and `bms/<rig>/<channel>/<leaf>`."""

from typing import Literal

ROOT = "bms"
ONLINE = "online"
OFFLINE = "offline"
NAME_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}$"  # one topic level, with no wildcard

RigLeaf = Literal["status", "health"]
ChannelLeaf = Literal[
    "availability", "info", "state", "backfill", "summary", "event", "command", "reply", "truth", "fault",
    "history", "recent",
]  # fmt: skip
HISTORY_LEAVES: tuple[ChannelLeaf, ...] = ("history", "recent")


def rig_topic(rig: str, leaf: RigLeaf) -> str:
    return f"{ROOT}/{rig}/{leaf}"


def channel_topic(rig: str, channel: str, leaf: ChannelLeaf) -> str:
    return f"{ROOT}/{rig}/{channel}/{leaf}"
