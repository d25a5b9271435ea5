"""Which procedure a channel has after a start or a pause, given what was saved and what has been edited since.

These functions read files, so they are called off the loop.
"""

from contextlib import suppress
from typing import NamedTuple

from bms_daemon.core.records import EventKind
from bms_daemon.rig.channel.plan import ChannelPlan
from bms_daemon.rig.channel.state import LatchedState
from bms_daemon.rig.config.procedure_table import ProcedureTable
from bms_daemon.rig.procedures.place import Place
from bms_daemon.rig.procedures.procedure import Procedure
from bms_daemon.rig.procedures.run import ProcedureRun
from bms_drivers import InputError

Events = list[tuple[EventKind, str]]


class Recovery(NamedTuple):
    run: ProcedureRun | None
    was_interrupted: bool  # it is the saved run, and not a new one
    events: Events


def recover(plan: ChannelPlan, latched: LatchedState) -> Recovery:
    """The config's procedure starts by itself only if it is the first, or the one before it ran to its end."""
    saved = latched.procedure if latched.procedure and latched.procedure.intent != "start" else None
    run, events = _interrupted(plan, latched, saved) if saved else (None, [])
    own = plan.launch
    if own is None or (run and run.procedure is own):
        return Recovery(run, run is not None, events)
    if run or latched.launched == own.fingerprint:
        why = "has run before" if latched.launched == own.fingerprint else "gives way to the interrupted procedure"
        events.append(("procedure_skipped", f"{own.name} {why}. Send start_procedure to run it."))
        return Recovery(run, run is not None, events)
    run = ProcedureRun(own, plan.context)
    if latched.trip:
        events.append(("procedure_paused", f"{own.name} waits for reset and resume: it is tripped."))
    elif saved or (latched.launched and not latched.launch_is_done):
        events.append(("procedure_paused", f"{own.name} waits for resume: the last was not finished."))
    else:
        run.place.intent = "start"
    return Recovery(run, False, events)


def as_edited(plan: ChannelPlan, run: ProcedureRun) -> tuple[ProcedureRun, str | None]:
    """The run with its procedure's files read again. One that is gone or broken changes nothing."""
    if run.procedure.source is not None:
        with suppress(InputError):
            return _replaced(plan, run, plan.library.build(run.procedure.source, trusted=run.procedure.is_own))
    return run, None


def _interrupted(plan: ChannelPlan, latched: LatchedState, saved: Place) -> tuple[ProcedureRun | None, Events]:
    try:
        procedure = plan.library.rebuild(saved.name, ProcedureTable.model_validate_json(saved.outline), saved.source)
    except ValueError as error:
        return None, [("procedure_refused", f"The interrupted {saved.name} cannot be resumed: {error}")]
    if not 0 <= saved.index < len(procedure.steps):
        return None, []
    run = ProcedureRun(procedure, plan.context, saved)
    is_own = procedure.fingerprint == latched.launched if saved.is_own is None else saved.is_own
    run, change = _replaced(plan, run, plan.launch) if is_own and plan.launch else as_edited(plan, run)
    events: Events = [("procedure_changed", change)] if change else []
    return run, [*events, ("procedure_paused", f"{saved.name} was interrupted in step {saved.index + 1}. Send resume.")]


def _replaced(plan: ChannelPlan, run: ProcedureRun, edited: Procedure) -> tuple[ProcedureRun, str | None]:
    """The place is kept if the edit changed the steps but not their number, or only those still to come."""
    old, new, index = run.procedure.steps, edited.steps, run.place.index
    keeps_place = len(old) == len(new) or (index < len(new) and old[:index] == new[:index])
    anew = ProcedureRun(edited, plan.context, run.place if keeps_place else None)
    if edited.fingerprint == run.procedure.fingerprint:
        return anew, None
    return anew, f"{edited.name} has been edited. It goes on from step {anew.place.index + 1}: {anew.step.text}."
