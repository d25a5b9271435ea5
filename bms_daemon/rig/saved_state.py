"""What a channel carries across a restart."""

import json
from typing import Any

from pydantic import BaseModel

from bms_daemon.rig.control.procedures.outline import Outline
from bms_daemon.rig.sampling.timebase import TimeAnchor
from bms_drivers.versions import refuse_newer

STATE_VERSION = 2  # version 1 differs only in its snapshot, which the filter migrates


class FilterState(BaseModel):
    cells: int
    initial_soc: float | None  # as configured: a new value asks for a new start
    snapshot: dict[str, Any]


class ProcedureState(BaseModel):
    name: str
    outline: Outline
    index: int
    elapsed_s: float


class ControlState(BaseModel):
    trip: str | None = None
    procedure: ProcedureState | None = None
    launched: str | None = None  # the config's own procedure, once started, so that a restart does not repeat it


class ChannelState(BaseModel):
    version: int = STATE_VERSION
    time: TimeAnchor | None = None
    filter: FilterState | None = None
    control: ControlState = ControlState()


def parse_state(text: str) -> ChannelState:
    """Raises `ValueError` for a damaged state."""
    data = json.loads(text)
    if isinstance(data, dict):
        refuse_newer(data.get("version"), STATE_VERSION, "state_dir: its saved state")
    return ChannelState.model_validate(data)
