"""Which procedure a channel has after a start or a pause, given what was saved and what has been edited since.

These functions read files, so they are called off the loop.
"""

import hashlib
from dataclasses import replace

from bms_daemon.core.records import EventKind
from bms_daemon.rig.channel.plan import ChannelPlan
from bms_daemon.rig.channel.state import LatchedState
from bms_daemon.rig.config.tables import ProcedureTable
from bms_daemon.rig.procedures.place import Place
from bms_daemon.rig.procedures.procedure import Procedure
from bms_daemon.rig.procedures.run import ProcedureRun
from bms_drivers import InputError

Recovery = tuple[ProcedureRun | None, list[tuple[EventKind, str]]]  # no run for a place that cannot go on for now


def recover(plan: ChannelPlan, latched: LatchedState) -> Recovery:
    """The config's procedure starts by itself only if it is the first, or the one before it ran to its end."""
    saved, own = latched.procedure, plan.launch
    run, events = _interrupted(plan, saved) if saved else (None, [])
    if own is None or (saved and saved.is_own):
        return run, events
    if saved or latched.has_launched(own):
        why = "has run before" if latched.has_launched(own) else "gives way to the interrupted procedure"
        return run, [*events, ("procedure_skipped", f"{own.name} {why}. Send start_procedure to run it.")]
    run = ProcedureRun(own, plan.context)
    if latched.trip:
        events.append(("procedure_paused", f"{own.name} waits for reset and resume: it is tripped."))
    elif latched.launched and not latched.launch_is_done:
        events.append(("procedure_paused", f"{own.name} waits for resume: the last was not finished."))
    else:
        run.place.intent = "start"
    return run, events


def read_again(plan: ChannelPlan, place: Place) -> Procedure:
    """The procedure as its config and its files have it now. Raises `InputError`."""
    if place.is_own and plan.config.procedure:
        return plan.library.build(plan.config.procedure, trusted=True, version=place.version)
    return (
        plan.library.build(place.source, trusted=False, version=place.version)
        if place.source
        else _as_saved(plan, place)
    )


def as_edited(plan: ChannelPlan, place: Place) -> tuple[ProcedureRun, str | None]:
    """The run that goes on from `place`, and what to say if it has been edited. Raises `InputError` if none can."""
    if place.doubt:
        raise InputError(
            f"the place in {place.name} is not known: {place.doubt}. It had reached step {place.index + 1} at least. "
            "Look at the cell and its records, and send start_procedure with the steps that are left."
        )
    try:
        edited = read_again(plan, place)
        has_begun = place.index or place.steps_done or place.elapsed_s or place.has_called_operator
        old = edited if edited.outline_json == place.outline or not has_begun else _as_saved(plan, place)
        run = ProcedureRun(old, plan.context, place if has_begun else place.at_start())
    except InputError as error:
        raise InputError(f"{place.name} cannot go on: {str(error).rstrip('.')}. Mend that, and send resume.") from None
    if old is not edited:
        try:
            run = run.in_edited(edited)
        except ValueError as error:
            raise InputError(
                f"{place.name} has been edited so that its place, step {place.index + 1}, is lost: {error}. "
                "Undo that and send resume, or send start_procedure to begin again."
            ) from None
    if place.intent == "go on" and place.set_up != set_up_of(plan, edited):
        run.place.intent = "wait"  # nobody has asked for it like this
    if edited.outline_json == place.outline or (old is not edited and old.root == edited.root):
        return run, None
    return run, f"{edited.name} has been edited. It goes on from step {run.place.index + 1}: {run.step.text}."


def set_up_of(plan: ChannelPlan, procedure: Procedure) -> str:
    """A digest of all that decides which current goes into which cell."""
    parts = plan.config.model_dump_json(exclude_defaults=True), plan.cell.model_dump_json(), procedure.content
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _as_saved(plan: ChannelPlan, place: Place) -> Procedure:
    try:
        saved = plan.library.rebuild(place.name, ProcedureTable.model_validate_json(place.outline), place.source)
    except ValueError as error:
        raise InputError(str(error)) from None
    return replace(saved, version=place.version)


def _interrupted(plan: ChannelPlan, place: Place) -> Recovery:
    try:
        run, change = as_edited(plan, place)
    except InputError as error:
        return None, [("procedure_refused", f"For now, resume will be refused: {error}")]
    return run, [("procedure_changed", change)] if change else []
