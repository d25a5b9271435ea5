"""What a channel carries across a restart."""

import json
from typing import Any

from pydantic import BaseModel, field_validator

from bms_daemon.core.records import TripReading
from bms_daemon.rig.control.procedures.outline import Outline
from bms_daemon.rig.sampling.moved import Moved
from bms_daemon.rig.sampling.timebase import TimeAnchor
from bms_drivers import InputError
from bms_drivers.versions import refuse_newer

STATE_VERSION = 2


class FilterState(BaseModel):
    cells: int
    initial_soc: float | None  # as configured: a new value asks for a new start
    snapshot: dict[str, Any]


class ProcedureState(BaseModel):
    name: str
    outline: str  # as JSON, made once: it may be large
    index: int
    elapsed_s: float
    moved: Moved = Moved()
    source: Outline | None = None
    is_own: bool | None = None  # the config's own; version 1 does not say

    @field_validator("outline", mode="before")
    @classmethod
    def _from_version_1(cls, outline: object) -> object:
        return json.dumps(outline) if isinstance(outline, dict) else outline


class ControlState(BaseModel):
    """`trip` and `launched` count only where there is no interlock file, as in version 1."""

    trip: str | None = None
    procedure: ProcedureState | None = None
    launched: str | None = None


class TripDetails(BaseModel):
    reason: str
    unix_s: float
    reading: TripReading | None


class LabelState(BaseModel):
    cell_id: str | None = None
    configured_cell_id: str | None = None  # a new one overrules what a command gave
    moved: Moved = Moved()  # in a test that no procedure drives
    trip: TripDetails | None = None


class ChannelState(BaseModel):
    version: int = STATE_VERSION
    time: TimeAnchor | None = None
    filter: FilterState | None = None
    control: ControlState = ControlState()
    labels: LabelState = LabelState()


def parse_state(text: str) -> ChannelState:
    """Raises `ValueError` for a damaged state."""
    data = json.loads(text)
    if isinstance(data, dict):
        refuse_newer(data.get("version"), STATE_VERSION, "state_dir: its saved state")
    return ChannelState.model_validate(data)


def control_of(text: str) -> ControlState | None:
    """None for a damaged state."""
    try:
        return parse_state(text).control
    except InputError:
        raise
    except ValueError:
        return None
