"""Which procedure a channel has after a start or a pause, given what was saved and what has been edited since.

These functions read files, so they are called off the loop.
"""

from contextlib import suppress
from typing import NamedTuple

from bms_daemon.core.records import EventKind
from bms_daemon.rig.channels.saved_state import ProcedureState
from bms_daemon.rig.control.procedures.context import RunContext
from bms_daemon.rig.control.procedures.outline import Outline
from bms_daemon.rig.control.procedures.procedure import Procedure
from bms_daemon.rig.control.procedures.run import ProcedureRun
from bms_daemon.rig.plan import ChannelPlan
from bms_daemon.rig.protection.interlock_file import Memory
from bms_drivers import InputError

Events = list[tuple[EventKind, str]]


class Recovery(NamedTuple):
    run: ProcedureRun | None
    events: Events
    starts_itself: bool = False
    was_interrupted: bool = False  # it is the saved run, and not a new one


def context_of(plan: ChannelPlan) -> RunContext:
    return RunContext(plan.cell, plan.capacity_ah, plan.limits, plan.config.period_s)


def recover(plan: ChannelPlan, memory: Memory, saved: ProcedureState | None) -> Recovery:
    """The config's procedure starts by itself only if it is the first, or the one before it ran to its end."""
    run, events = _interrupted(plan, memory, saved) if saved else (None, [])
    own = plan.launch
    if own is None or (run and run.procedure is own):
        return Recovery(run, events, was_interrupted=run is not None)
    if run or memory.launched == own.fingerprint:
        why = "has run before" if memory.launched == own.fingerprint else "gives way to the interrupted procedure"
        events.append(("procedure_skipped", f"{own.name} {why}. Send start_procedure to run it."))
        return Recovery(run, events, was_interrupted=run is not None)
    run = ProcedureRun(own, context_of(plan))
    if memory.trip:
        return Recovery(run, [*events, ("procedure_paused", f"{own.name} waits for reset and resume: it is tripped.")])
    if saved or (memory.launched and not memory.launch_is_done):
        return Recovery(
            run, [*events, ("procedure_paused", f"{own.name} waits for resume: the last was not finished.")]
        )
    return Recovery(run, events, starts_itself=True)


def as_edited(plan: ChannelPlan, run: ProcedureRun) -> tuple[ProcedureRun, Events]:
    """The run with its procedure's files read again. One that is gone or broken changes nothing."""
    if run.procedure.source is not None:
        with suppress(InputError):
            return _replaced(plan, run, plan.library.build(run.procedure.source, trusted=run.procedure.is_own))
    return run, []


def _interrupted(plan: ChannelPlan, memory: Memory, saved: ProcedureState) -> tuple[ProcedureRun | None, Events]:
    try:
        procedure = plan.library.rebuild(saved.name, Outline.model_validate_json(saved.outline), saved.source)
    except ValueError as error:
        return None, [("procedure_refused", f"The interrupted {saved.name} cannot be resumed: {error}")]
    if not 0 <= saved.index < len(procedure.steps):
        return None, []
    run = ProcedureRun(procedure, context_of(plan), saved.index, saved.elapsed_s, saved.moved)
    is_own = procedure.fingerprint == memory.launched if saved.is_own is None else saved.is_own
    run, events = _replaced(plan, run, plan.launch) if is_own and plan.launch else as_edited(plan, run)
    return run, [*events, ("procedure_paused", f"{saved.name} was interrupted in step {saved.index + 1}. Send resume.")]


def _replaced(plan: ChannelPlan, run: ProcedureRun, edited: Procedure) -> tuple[ProcedureRun, Events]:
    """The place is kept if the edit changed the steps but not their number, or only those still to come."""
    old, new, index = run.procedure.steps, edited.steps, run.index
    keeps_place = len(old) == len(new) or (index < len(new) and old[:index] == new[:index])
    run_anew = ProcedureRun(edited, context_of(plan), *((index, run.elapsed_s, run.moved) if keeps_place else ()))
    if edited.fingerprint == run.procedure.fingerprint:
        return run_anew, []
    message = f"{edited.name} has been edited. It goes on from step {run_anew.index + 1}: {run_anew.step.text}."
    return run_anew, [("procedure_changed", message)]
