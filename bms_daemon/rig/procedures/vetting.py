"""Set points and procedures that the limits or the instrument cannot serve."""

import math
from dataclasses import dataclass

from bms_daemon.cell import Cell
from bms_daemon.rig.procedures.blocks import UntilVoltage
from bms_daemon.rig.procedures.procedure import Procedure
from bms_daemon.rig.procedures.steps import Step
from bms_daemon.rig.safety.limits import Limits
from bms_daemon.rig.safety.plausibility import cell_voltages_v
from bms_drivers import ControlRange, InputError, Reading
from bms_drivers.device import MAX_CELLS
from bms_drivers.figures import told_apart

HOLD_MARGIN_V = 0.005  # a hold wavers about its voltage, so at a limit it would trip
END_MARGIN_C = 1.0
ANY_RANGE_C = (-math.inf, math.inf)
SOME_CURRENT_A = 1e-9
LIFTED_BY = "If the cell allows it, change that key in the channel's limits"
HOLD_END_SHARE = 0.15  # of the limits' window: a hold this near an end can only be meant to fill or to empty


@dataclass(frozen=True)
class RunContext:
    """What a procedure runs on."""

    channel: str
    cell: Cell
    capacity_ah: float
    limits: Limits
    period_s: float


def current_refusal(current_a: float, limits: Limits, instrument: ControlRange | None) -> str | None:
    if breach := limits.current_breach(current_a):
        return f"{breach}. {LIFTED_BY}"
    if instrument is None:
        return None
    verb, most_a = ("discharge", instrument.max_discharge_a) if current_a > 0 else ("charge", instrument.max_charge_a)
    if abs(current_a) <= most_a:
        return None
    _, most = told_apart(abs(current_a), most_a, 6)
    return f"the instrument can {verb} at {most} A at most" if most_a else f"the instrument cannot {verb}"


def vet_procedure(
    procedure: Procedure,
    context: RunContext,
    cells: int | None,
    range_c: tuple[float, float] | None,
    has_temperature: bool = True,
    instrument: ControlRange | None = None,
) -> None:
    """Raise an `InputError` for the first step that cannot be served. `range_c` is the chamber's, if there is one."""
    vetted, limits, root = set(), context.limits, procedure.root
    for _, block in root.walk():
        if isinstance(block.until, UntilVoltage) and (refusal := _window_refusal(block.until.voltage_v, limits)):
            raise InputError(f"until: {refusal}.")
    steps = root.written_out()
    for index, (step, before) in enumerate(zip(steps, [None, *steps], strict=False)):
        case = id(step), step.kind == "hold" and hold_direction(step, before, limits)
        if case in vetted:
            continue
        vetted.add(case)
        refusals = [_chamber_refusal(step, limits, range_c), _voltage_refusal(step, limits)]
        refusals += [_temperature_refusal(step, limits, has_temperature), _end_current_refusal(step, limits, cells)]
        refusals += [current_refusal(a, limits, instrument) for a in currents_a(procedure, step, before, limits, cells)]
        if step.duration_s is not None and step.duration_s < 0.999 * context.period_s:
            refusals.append(f"it is shorter than period_s = {context.period_s:g}. Poll faster")
        _refuse(index, step, refusals)


def vet_next_step(
    procedure: Procedure, index: int, limits: Limits, cells: int, instrument: ControlRange, reading: Reading
) -> None:
    """Likewise for what only the cell's present state shows: that it is too cold to charge, or where a hold leads."""
    steps = procedure.root.written_out()
    step, before = steps[index], steps[index - 1] if index else None
    needed_a = currents_a(procedure, step, before, limits, cells)
    known_v = [voltage_v for voltage_v in cell_voltages_v(reading, cells) if voltage_v is not None]
    if step.kind == "hold" and not needed_a and known_v:
        needed_a = (SOME_CURRENT_A if min(known_v) > step.level else -SOME_CURRENT_A,)
    refusals = [current_refusal(a, limits, instrument) or charge_refusal(a, limits, reading) for a in needed_a]
    _refuse(index, step, refusals)


def charge_refusal(current_a: float, limits: Limits, reading: Reading) -> str | None:
    breach = limits.charge_breach(reading) if current_a < 0 else None
    return breach and f"{breach}. {LIFTED_BY}"


def _refuse(index: int, step: Step, refusals: list[str | None]) -> None:
    if refusal := next(filter(None, refusals), None):
        raise InputError(f'step {index + 1}, "{step.text}": {refusal}.')


def _window(limits: Limits) -> str:
    return f"min_cell_v = {limits.min_cell_v:g} to max_cell_v = {limits.max_cell_v:g} (voltages are one cell's)"


def _window_refusal(end_v: float, limits: Limits) -> str | None:
    nearest_v = min(max(end_v, limits.min_cell_v), limits.max_cell_v)
    return None if end_v == nearest_v else f"{told_apart(end_v, nearest_v, 6)[0]} V is outside {_window(limits)}"


def _voltage_refusal(step: Step, limits: Limits) -> str | None:
    if step.kind == "hold" and not limits.min_cell_v + HOLD_MARGIN_V <= step.level <= limits.max_cell_v - HOLD_MARGIN_V:
        return f"a hold must lie {1000 * HOLD_MARGIN_V:g} mV inside {_window(limits)}"
    return next(filter(None, (_window_refusal(end_v, limits) for end_v in step.end_voltages_v)), None)


def _end_current_refusal(step: Step, limits: Limits, cells: int | None) -> str | None:
    """A power or a resistance ties the current to the voltage, so an end may lie where the cell would trip first."""
    if cells is None or step.kind not in ("power", "resistance"):
        return None
    for end_a in filter(None, (step.until_a, step.until_above_a)):
        end_v = abs(step.level / end_a if step.kind == "power" else step.level * end_a) / cells
        if refusal := _window_refusal(end_v, limits):
            return f"{end_a:g} A would flow only where {refusal}"
    return None


def _chamber_refusal(step: Step, limits: Limits, range_c: tuple[float, float] | None) -> str | None:
    if range_c is None and (step.chamber_c, step.until_within_c) != (None, None):
        return "this channel has no chamber. Name one with its key `chamber`"
    if step.chamber_c is None or range_c is None:
        return None
    if not range_c[0] <= step.chamber_c <= range_c[1]:
        return f"it is outside the chamber's min_c = {range_c[0]:g} to max_c = {range_c[1]:g}"
    breach = limits.temperature_breach(Reading(temperature_c=step.chamber_c))
    return breach and f"{breach}. {LIFTED_BY}"


def _temperature_refusal(step: Step, limits: Limits, has_temperature: bool) -> str | None:
    """An end at a limit would trip first."""
    if step.ends_on_temperature and not has_temperature:
        return "the cell's temperature is not measured. End the step on a time instead"
    ends_c = ((step.until_above_c, END_MARGIN_C), (step.until_below_c, -END_MARGIN_C))
    for end_c, margin_c in ends_c:
        if end_c is None:
            continue
        if limits.temperature_breach(Reading(temperature_c=end_c + margin_c)):
            return f"{end_c:g} degC is not {END_MARGIN_C:g} degC inside the channel's temperature limits"
    return None


def currents_a(
    procedure: Procedure, step: Step, before: Step | None, limits: Limits, cells: int | None
) -> tuple[float, ...]:
    """The largest currents that a step may ask for. For a hold, or until the cells are counted, the least it needs."""
    if step.kind == "hold":
        direction = hold_direction(step, before, limits)
        return (direction * (step.until_a or SOME_CURRENT_A),) if direction else ()
    if step.kind == "resistance":
        return ((cells or 1) * limits.max_cell_v / step.level,)
    profile = procedure.profile_of(step) if step.kind == "follow" else None
    levels = profile.extremes if profile else (step.level,)
    if step.kind != "power" and not (profile and profile.in_watts):
        return levels
    lowest_v = (step.direction > 0 and (step.until_v or step.until_below_v)) or limits.min_cell_v
    return tuple(power_w / ((cells or MAX_CELLS) * max(lowest_v, 0.1)) for power_w in levels)


def led_to_hold(hold: Step, before: Step | None) -> Step | None:
    """The step before, if it drove the cell to this hold's voltage, as in CC-CV."""
    return before if before and before.until_v == hold.level and before.level != 0 else None


def hold_direction(hold: Step, before: Step | None, limits: Limits) -> int:
    """+1 if it discharges, -1 if it charges, and 0 if that depends on the cell."""
    if hold.direction:
        return hold.direction
    if led := led_to_hold(hold, before):
        return led.direction
    share = (hold.level - limits.min_cell_v) / (limits.max_cell_v - limits.min_cell_v)
    return 1 if share < HOLD_END_SHARE else -1 if share > 1 - HOLD_END_SHARE else 0
