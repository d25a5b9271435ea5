"""A config with all that it names loaded and checked. Nothing here touches a port."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

from bms_daemon.cell import Cell, load_cell
from bms_daemon.rig.config.tables import ChannelConfig, RigConfig
from bms_daemon.rig.procedures.procedure import Library, Procedure
from bms_daemon.rig.procedures.vetting import ANY_RANGE_C, RunContext, vet_procedure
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
    context: RunContext
    launch: Procedure | None
    procedures: tuple[Procedure, ...] = ()  # all that the config gives it, as their files were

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
        context, built = RunContext(name, cell, capacity_ah, limits, channel.period_s), []
        tables = {f"procedures.{each}": table for each, table in channel.procedures.items()}
        for where, table in (tables | ({"procedure": channel.procedure} if channel.procedure else {})).items():
            with _blaming(f"{key}.{where}"):
                built.append(library.build(table, trusted=True))
                vet_procedure(built[-1], context, channel.cells, ANY_RANGE_C if channel.chamber else None)
        launch = library.with_earlier_fingerprint(built[-1], channel.procedure) if channel.procedure else None
        plans.append(ChannelPlan(name, channel, cell, capacity_ah, limits, library, context, launch, tuple(built)))
    return plans


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None
