"""Set points and procedures that the limits or the instrument cannot serve."""

from bms_daemon.rig.control.procedures.procedure import Procedure
from bms_daemon.rig.control.procedures.steps import Step
from bms_daemon.rig.protection.limits import Limits
from bms_drivers import ControlRange, InputError

HOLD_MARGIN_V = 0.005  # a hold wavers about its voltage, so at a limit it would trip


def current_refusal(current_a: float, limits: Limits, instrument: ControlRange | None) -> str | None:
    if breach := limits.current_breach(current_a):
        return breach
    if instrument is None:
        return None
    verb, most_a = ("discharge", instrument.max_discharge_a) if current_a > 0 else ("charge", instrument.max_charge_a)
    if abs(current_a) <= most_a:
        return None
    return f"the instrument can {verb} at {most_a:g} A at most" if most_a else f"the instrument cannot {verb}"


def vet_procedure(
    procedure: Procedure, limits: Limits, period_s: float, cells: int, instrument: ControlRange | None
) -> None:
    """Raise an `InputError` for the first step that cannot be served. With no `instrument`, ask only the limits."""
    for step in dict.fromkeys(procedure.steps):
        refusals = [_voltage_refusal(step, limits)]
        refusals += [current_refusal(a, limits, instrument) for a in _currents_a(step, procedure, limits, cells)]
        if step.duration_s is not None and step.duration_s < 0.999 * period_s:
            refusals.append(f"it is shorter than period_s = {period_s:g}. Poll faster")
        if refusal := next(filter(None, refusals), None):
            raise InputError(f'step {procedure.steps.index(step) + 1}, "{step.text}": {refusal}.')


def _voltage_refusal(step: Step, limits: Limits) -> str | None:
    window = f"min_cell_v = {limits.min_cell_v:g} to max_cell_v = {limits.max_cell_v:g} (voltages are one cell's)"
    if step.kind == "hold" and not limits.min_cell_v + HOLD_MARGIN_V <= step.level <= limits.max_cell_v - HOLD_MARGIN_V:
        return f"a hold must lie {1000 * HOLD_MARGIN_V:g} mV inside {window}"
    if step.until_v is not None and not limits.min_cell_v <= step.until_v <= limits.max_cell_v:
        return f"{step.until_v:g} V is outside {window}"
    return None


def _currents_a(step: Step, procedure: Procedure, limits: Limits, cells: int) -> tuple[float, ...]:
    """The largest currents that the step may ask for, or for a hold the least that it needs."""
    if step.kind == "follow":
        return procedure.profiles[step.file].extremes_a
    if step.kind == "power":
        lowest_v = step.until_v if step.level > 0 and step.until_v else limits.min_cell_v
        return (step.level / (cells * max(lowest_v, 0.1)),)
    if step.kind == "hold":
        direction = hold_direction(procedure.steps, procedure.steps.index(step), limits)
        return (direction * (step.until_a or 1e-9),)
    return (step.level,)


def hold_direction(steps: tuple[Step, ...], index: int, limits: Limits) -> int:
    """+1 if the hold at `index` discharges, -1 if it charges."""
    hold, before = steps[index], steps[index - 1]
    if index > 0 and before.until_v == hold.level and before.level != 0:
        return 1 if before.level > 0 else -1
    return -1 if hold.level > (limits.min_cell_v + limits.max_cell_v) / 2 else 1
