"""What a rehearsal found, in words."""

from bms_simulators.rehearsal.course import Course, span_text
from bms_simulators.rehearsal.rehearsal import STUCK_AFTER_S, Ending, Rehearsal

CUT_SHORT = {"out of time": "its duration was up", "interrupted": "it was interrupted"}


def summary(rehearsal: Rehearsal) -> list[str]:
    courses = rehearsal.courses.values()
    lines = [f"{course.name}: {line}." for course in courses for line in _of_channel(course, rehearsal.ending)]
    is_finished = rehearsal.ending == "over" and not any(course.is_open for course in courses)
    if is_finished:
        lines.append(f"It takes {span_text(max(course.ended_s or 0.0 for course in courses))} on the real rig.")
    elif why := CUT_SHORT.get(rehearsal.ending):
        lines.append(f"It did not finish: {why} after {span_text(rehearsal.played_s)}.")
    else:
        lines.append("It did not finish.")
    so_far = "" if is_finished else " so far"
    size_mb, cap_mb = rehearsal.journal_bytes / 1e6, rehearsal.max_size_mb
    if rehearsal.is_journal_whole:
        lines.append(f"Its journal needs {size_mb:,.1f} MB{so_far}.")
    else:
        lines.append(f"Its journal needs over {size_mb:,.1f} MB, which is all that fitted. Give --state-dir more room.")
    if cap_mb is not None and size_mb > cap_mb:
        lines.append(f"That is above journal.max_size_mb = {cap_mb:g}, so its oldest records would go. Raise that.")
    return lines if any(course.trips for course in courses) else [*lines, f"Nothing trips{so_far}."]


def failures(rehearsal: Rehearsal) -> list[str]:
    """A run that was cut short has not failed for that."""
    return [
        f"{course.name} {failure}"
        for course in rehearsal.courses.values()
        if (failure := _failure(course, rehearsal.ending))
    ]


def _failure(course: Course, ending: Ending) -> str | None:
    if course.trips:
        return "trips"
    if course.refusal:
        return "refuses its procedure"
    return "would never finish" if course.is_open and ending not in CUT_SHORT else None


def _of_channel(course: Course, ending: Ending) -> list[str]:
    lines = [f"TRIPS {trip}" for trip in course.trips]
    if course.procedure:
        lines.append(f"{course.procedure} {_outcome(course, ending)}")
    if course.waits:
        times = "once" if course.waits == 1 else f"{course.waits} times"
        lines.append(f"it waits for the operator {times}. Add the time that this takes")
    if course.test:
        lines.append(f"its test is called {course.test}")
    return lines or ["no procedure ran"]


def _outcome(course: Course, ending: Ending) -> str:
    if not course.is_open:
        return f"is {'done' if course.is_done else 'stopped'} after {span_text(course.ended_s or 0.0)}"
    if course.refusal:
        return f"is REFUSED: {course.refusal.rstrip('.')}"
    if ending in CUT_SHORT:
        return f"had not finished, {course.place}"
    if course.status.activity == "paused":
        why = course.status.problem if not (course.test or course.trips) else None
        return f"stays paused {course.place}" + (f": {why.rstrip('.')}" if why else "")
    cure = (course.obstacle or "Give the step an end that it can reach, or a time").rstrip(".")
    return (
        f"is STUCK {course.place}. Nothing has changed in the {STUCK_AFTER_S / 3600:g} hours after "
        f"{span_text(course.moved_s)}. {cure}"
    )
