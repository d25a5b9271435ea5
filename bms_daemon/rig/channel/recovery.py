"""Which procedure a channel has after a start or a pause, given what was saved and what has been edited since.

These functions read files, so they are called off the loop.
"""

import hashlib
from collections import Counter

from bms_daemon.core.records import EventKind
from bms_daemon.rig.channel.plan import ChannelPlan
from bms_daemon.rig.channel.state import LatchedState
from bms_daemon.rig.config.tables import ProcedureTable
from bms_daemon.rig.procedures.place import Place
from bms_daemon.rig.procedures.procedure import Procedure
from bms_daemon.rig.procedures.run import ProcedureRun
from bms_daemon.rig.procedures.steps import Step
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
        return plan.library.build(plan.config.procedure, trusted=True)
    return plan.library.build(place.source, trusted=False) if place.source else _as_saved(plan, place)


def as_edited(plan: ChannelPlan, place: Place) -> tuple[ProcedureRun, str | None]:
    """The run that goes on from `place`, and what to say if it has been edited. Raises `InputError` if none can."""
    if place.doubt:
        raise InputError(
            f"the place in {place.name} is not known: {place.doubt}. It had reached step {place.index + 1} at least. "
            "Look at the cell and its records, and send start_procedure with the steps that are left."
        )
    try:
        edited = read_again(plan, place)
        is_same = edited.outline_json == place.outline
        old = edited if is_same or not (place.index or place.elapsed_s) else _as_saved(plan, place)
    except InputError as error:
        raise InputError(f"{place.name} cannot go on: {str(error).rstrip('.')}. Mend that, and send resume.") from None
    if not _keeps_place(old, edited, place.index):
        raise InputError(
            f"{place.name} has been edited so that its place, step {place.index + 1}, is lost: steps up to there were "
            "added, removed or moved, or changed while others were. Undo that and send resume, or send "
            "start_procedure to begin again."
        )
    run = ProcedureRun(edited, plan.context, place)
    if place.intent == "go on" and place.set_up != set_up_of(plan, edited):
        run.place.intent = "wait"  # nobody has asked for it like this
    if is_same or (old is not edited and old.fingerprint == edited.fingerprint):
        return run, None
    return run, f"{edited.name} has been edited. It goes on from step {place.index + 1}: {run.step.text}."


def set_up_of(plan: ChannelPlan, procedure: Procedure) -> str:
    """A digest of all that decides which current goes into which cell."""
    parts = plan.config.model_dump_json(exclude_defaults=True), plan.cell.model_dump_json(), procedure.content
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _as_saved(plan: ChannelPlan, place: Place) -> Procedure:
    try:
        return plan.library.rebuild(place.name, ProcedureTable.model_validate_json(place.outline), place.source)
    except ValueError as error:
        raise InputError(str(error)) from None


def _interrupted(plan: ChannelPlan, place: Place) -> Recovery:
    try:
        run, change = as_edited(plan, place)
    except InputError as error:
        return None, [("procedure_refused", f"For now, resume will be refused: {error}")]
    return run, [("procedure_changed", change)] if change else []


def _keeps_place(old: Procedure, new: Procedure, index: int) -> bool:
    """Steps still to come may change freely. One that has begun or is done may get other numbers, if none is added.

    A step that differs from the old one at its position has been edited if the old text has become rarer, and the new
    one more common. Otherwise it has only moved.
    """
    if not 0 <= index < min(len(old.steps), len(new.steps)):
        return False
    before, after = (Counter(step.text for step in each.steps) for each in (old, new))
    is_same_shape = old.outline_json.count('"step":') == new.outline_json.count('"step":')
    return all(
        is_same_shape
        and _job(was) == _job(now)
        and after[was.text] < before[was.text]
        and after[now.text] > before[now.text]
        for was, now in zip(old.steps[: index + 1], new.steps, strict=False)
        if was.text != now.text
    )


def _job(step: Step) -> tuple[bool, ...]:
    return step.kind == "hold", step.kind == "follow", step.kind == "chamber", step.level > 0, step.level < 0
