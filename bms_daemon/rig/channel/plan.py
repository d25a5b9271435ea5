"""A config with all that it names loaded and checked. Nothing here touches a port."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

from bms_daemon.cell import Cell, load_cell
from bms_daemon.rig.config.procedure_table import ProcedureTable
from bms_daemon.rig.config.tables import ChannelConfig, RigConfig
from bms_daemon.rig.procedures.procedure import Library, Procedure
from bms_daemon.rig.procedures.vetting import ANY_RANGE_C, RunContext, vet_procedure, vet_temperature_steps
from bms_daemon.rig.safety.limits import Limits, resolve_limits
from bms_drivers import InputError


@dataclass(frozen=True)
class ChannelPlan:
    name: str
    config: ChannelConfig
    cell: Cell
    capacity_ah: float
    limits: Limits
    library: Library
    launch: Procedure | None
    procedures: tuple[Procedure, ...] = ()  # all that the config gives it, as their files were

    @property
    def context(self) -> RunContext:
        return RunContext(self.name, self.cell, self.capacity_ah, self.limits, self.config.period_s)

    @property
    def stale_after_s(self) -> float:
        return max(3 * self.config.period_s, 2.0)


def plan_channels(config: RigConfig) -> list[ChannelPlan]:
    load_cell_once = cache(load_cell)
    plans = []
    for name, channel in config.channels.items():
        key = f"{config.path}: channels.{name}"
        with _blaming(f"{key}.cell"):
            cell = load_cell_once(channel.cell) if isinstance(channel.cell, str) else channel.cell
        with _blaming(f"{key}.capacity_ah"):
            capacity_ah = cell.checked_capacity_ah(channel.capacity_ah)
        with _blaming(f"{key}.limits"):
            limits = resolve_limits(channel.limits, cell, capacity_ah, channel.period_s)
        library = Library(config.path.absolute().parent, cell, capacity_ah, channel.procedures)
        named = []
        for procedure_name, outline in channel.procedures.items():
            with _blaming(f"{key}.procedures.{procedure_name}"):
                named.append(_build(outline, library, limits, channel))
        with _blaming(f"{key}.procedure"):
            launch = _build(channel.procedure, library, limits, channel) if channel.procedure else None
        procedures = (*named, launch) if launch else tuple(named)
        plans.append(ChannelPlan(name, channel, cell, capacity_ah, limits, library, launch, procedures))
    return plans


def _build(outline: ProcedureTable, library: Library, limits: Limits, channel: ChannelConfig) -> Procedure:
    procedure = library.build(outline, trusted=True)
    vet_temperature_steps(procedure, limits, ANY_RANGE_C if channel.chamber else None)
    # Until the first reading gives the number of cells, a power's current is not known: take the least.
    vet_procedure(procedure, limits, channel.period_s, channel.cells or 10**6)
    return procedure


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None
