"""Which way a block takes the cell, and so which repeats are cycles."""

import math
from collections.abc import Callable
from dataclasses import replace

from bms_daemon.rig.procedures.blocks import Block
from bms_daemon.rig.procedures.steps import Step

# Steps that put back so little are pulses on the way down, or up:
PULSE_SHARE_OF_CAPACITY = 0.02
PULSE_SHARE_OF_PASS = 0.25

# Roughly the share of the capacity that a step can move, positive on discharge. It is infinite for one that moves what
# it takes to reach its end.
MostShare = Callable[[Step], float]


def with_cycles(root: Block, most_share: MostShare) -> Block:
    """A cycle is a pass of the innermost repeat that both charges and discharges, and other steps have none.

    Without such a repeat, it is a pass of the whole procedure.
    """

    def mark(block: Block) -> Block:
        block = replace(block, parts=tuple(map(mark, block.parts)))
        is_cycle = block.repeat > 1 and not block.cycles and direction_of(block, most_share) is None
        return replace(block, is_cycle=True) if is_cycle else block

    def mark_whole(block: Block) -> Block:
        if block.repeat == 1 and len(block.parts) == 1:
            return replace(block, parts=(mark_whole(block.parts[0]),))
        return replace(block, is_cycle=True)

    marked = mark(root)
    return marked if marked.cycles else mark_whole(root)


def direction_of(block: Block, most_share: MostShare) -> int | None:
    """+1 if it empties the cell, pulses apart, -1 if it fills it, 0 if it does neither, and None if it does both."""
    down, up = _shares_a_repeat(block, most_share)
    less, more = sorted((down, up))
    if less > 0 and (math.isinf(more) or less > min(PULSE_SHARE_OF_CAPACITY, PULSE_SHARE_OF_PASS * more)):
        return None
    return (down > up) - (up > down)


def _shares_a_repeat(block: Block, most_share: MostShare) -> tuple[float, float]:
    """Down and up."""
    if block.step:
        share = most_share(block.step)
        return max(share, 0.0), max(-share, 0.0)
    shares = [[part.repeat * each for each in _shares_a_repeat(part, most_share)] for part in block.parts]
    return sum(down for down, _ in shares), sum(up for _, up in shares)
