"""How far a procedure has come: the part of a run that outlasts a pause and a restart."""

import json
from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import BeforeValidator

from bms_daemon.rig.config.procedure_table import ProcedureTable


@dataclass(slots=True)
class Throughput:
    """Positive on discharge."""

    charge_ah: float = 0.0
    energy_wh: float = 0.0

    def add(self, current_a: float, voltage_v: float | None, interval_s: float) -> None:
        charge_ah = current_a * interval_s / 3600
        self.charge_ah += charge_ah
        self.energy_wh += charge_ah * (voltage_v or 0.0)


def _from_version_1(outline: object) -> object:
    return json.dumps(outline) if isinstance(outline, dict) else outline


@dataclass(slots=True, eq=False)
class Place:
    name: str
    outline: Annotated[str, BeforeValidator(_from_version_1)]  # its steps as JSON, made once: it may be large
    source: ProcedureTable | None = None  # as it was asked for, to be read again
    is_own: bool | None = None  # the config's own; version 1 does not say
    index: int = 0
    elapsed_s: float = 0.0  # for which the output has been driven in this step
    moved: Throughput = field(default_factory=Throughput)  # by this step
    intent: Literal["start", "wait"] = "wait"  # to start by itself, or to wait for `resume` once it is interrupted
