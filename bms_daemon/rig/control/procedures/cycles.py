"""Which cycle each step of a procedure belongs to."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate

from bms_daemon.rig.control.procedures.outline import Outline
from bms_daemon.rig.control.procedures.steps import Step

# Steps that put back so little are pulses on the way down, or up:
PULSE_SHARE_OF_CAPACITY = 0.02
PULSE_SHARE_OF_PASS = 0.25

_OUTSIDE, _BEGINS, _GOES_ON = range(3)


def number_cycles(
    outline: Outline, steps: Sequence[Step], most_share: Callable[[Step], float]
) -> tuple[int | None, ...]:
    """`steps` are the outline's, written out. `most_share` is the share of the capacity that one can
    move, positive on discharge, and infinite for one that moves what it takes to reach its end.

    A cycle is a pass of the innermost repeat that both charges and discharges, and other steps have none. Without
    such a repeat, it is a pass of the whole procedure.
    """

    def mark(part: Outline, start: int) -> list[int]:
        marks = [_OUTSIDE] if part.step is not None else []
        for inner in part.steps or ():
            marks += mark(inner, start + len(marks))
        if (
            part.repeat > 1
            and not any(marks)
            and _goes_both_ways([*map(most_share, steps[start : start + len(marks)])])
        ):
            marks = [_BEGINS] + [_GOES_ON] * (len(marks) - 1)
        return marks * part.repeat

    marks = mark(outline, 0)
    if any(marks):
        begun = accumulate(int(each == _BEGINS) for each in marks)
        return tuple(cycle if each else None for each, cycle in zip(marks, begun, strict=True))
    steps_a_pass = len(steps) // _passes(outline)
    return tuple(1 + index // steps_a_pass for index in range(len(steps)))


def _goes_both_ways(shares: list[float]) -> bool:
    less, more = sorted((sum(each for each in shares if each > 0), -sum(each for each in shares if each < 0)))
    return less > 0 and (math.isinf(more) or less > min(PULSE_SHARE_OF_CAPACITY, PULSE_SHARE_OF_PASS * more))


def _passes(outline: Outline) -> int:
    """Of the outermost repeat, if that holds every step."""
    if outline.repeat == 1 and outline.steps and len(outline.steps) == 1:
        return _passes(outline.steps[0])
    return outline.repeat
