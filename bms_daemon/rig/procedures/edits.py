"""Where a place lies in a procedure that has been edited: in the same step, and the same pass of each repeat."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from difflib import SequenceMatcher
from itertools import takewhile
from operator import eq
from typing import NamedTuple

from bms_daemon.rig.procedures.blocks import Block, Position, StepPath, names_in, parts_of
from bms_daemon.rig.procedures.place import Place
from bms_daemon.rig.procedures.steps import Step


class _Leaf(NamedTuple):
    """A step as it is written, whatever its repeats."""

    number: int
    step: Step
    parts: tuple[int, ...]  # the way to it
    chain: list[Block]

    def loops(self) -> list[tuple[int, ...]]:
        """The way to each repeat around it, outermost first."""
        return [self.parts[: depth + 1] for depth, block in enumerate(self.chain) if block.repeat > 1]


Pairs = dict[int, int]  # from an old leaf's number to a new one's

# From the surest to the loosest. What one leaves unmatched is tried with the next.
_LIKENESSES: tuple[Callable[[_Leaf], Hashable], ...] = (
    lambda leaf: (leaf.step.text, len(leaf.loops()), *names_in(leaf.chain)),
    lambda leaf: leaf.step.text,
)


def path_after_edit(old_root: Block, new_root: Block, place: Place) -> StepPath:
    """Raises `ValueError` with the reason if there is none."""
    path, old, new = place.path or (), _leaves(old_root), _leaves(new_root)
    was = next(leaf for leaf in old if leaf.parts == parts_of(path))
    pairs = _pair(old, new, _LIKENESSES)
    if was.number not in pairs:
        raise ValueError(f'the step that it is in, "{was.step.text}", has gone, or cannot be told from a new one')
    now = new[pairs[was.number]]
    _require_order(old, new, pairs, was, now)
    _require_names(old_root, new_root, place)
    depths = _same_repeats(old, new, pairs, was, now, path)
    old_cycle, new_cycle = ([at for at, block in enumerate(leaf.chain) if block.is_cycle] for leaf in (was, now))
    if place.cycles_begun > 1 and old_cycle != [depths.get(at) for at in new_cycle]:
        raise ValueError("another repeat would count the cycles, as that is the innermost which charges and discharges")
    return tuple(Position(part, path[depths[at]].repeat if at in depths else 0) for at, part in enumerate(now.parts))


def _leaves(root: Block) -> list[_Leaf]:
    found = ((path, block.step) for path, block in root.walk() if block.step)
    return [_Leaf(number, step, parts_of(path), root.along(path)) for number, (path, step) in enumerate(found)]


def _pair(old: Sequence[_Leaf], new: Sequence[_Leaf], likenesses: Sequence[Callable[[_Leaf], Hashable]]) -> Pairs:
    if not likenesses:
        return _pair_by_job(old, new)
    old_keys, new_keys = ([*map(likenesses[0], leaves)] for leaves in (old, new))
    start = len([*takewhile(bool, map(eq, old_keys, new_keys))])  # which settles where equal steps are neighbours
    pairs = {old[at].number: new[at].number for at in range(start)}
    for tag, *ends in SequenceMatcher(None, old_keys[start:], new_keys[start:]).get_opcodes():
        olds, news = old[start + ends[0] : start + ends[1]], new[start + ends[2] : start + ends[3]]
        if tag == "equal":
            pairs |= {was.number: now.number for was, now in zip(olds, news, strict=True)}
        elif tag == "replace":
            pairs |= _pair(olds, news, likenesses[1:])
    return pairs


def _pair_by_job(old: Sequence[_Leaf], new: Sequence[_Leaf]) -> Pairs:
    """Steps whose numbers have changed, where as many of that job have come as have gone."""
    jobs: dict[Hashable, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for side, leaves in enumerate((old, new)):
        for number, step, *_ in leaves:
            is_drawn = step.kind in ("current", "power", "resistance")
            jobs[step.direction if is_drawn else step.kind][side].append(number)
    return {
        was: now for olds, news in jobs.values() if len(olds) == len(news) for was, now in zip(olds, news, strict=True)
    }


def _require_order(old: list[_Leaf], new: list[_Leaf], pairs: Pairs, was: _Leaf, now: _Leaf) -> None:
    """No step may run twice in this pass, be left out of it by a move, or be added where it never runs."""
    done, to_come = (Counter(leaf.step.text for leaf in after) for after in (new[: now.number], new[now.number + 1 :]))
    done.subtract(leaf.step.text for leaf in old[: was.number])
    to_come.subtract(leaf.step.text for leaf in old[was.number + 1 :])
    moved = [text for text, change in done.items() if change * to_come[text] < 0]
    moved += [old[at].step.text for at, to in pairs.items() if (at < was.number) != (to < now.number)]
    if was.step.text != now.step.text and done[was.step.text] + to_come[was.step.text] > 0:
        moved.append(was.step.text)
    if moved:
        raise ValueError(f'"{moved[0]}" has been moved past the place')
    kept, loops = set(pairs.values()), set(now.loops())
    for leaf in new[: now.number]:
        if leaf.number not in kept and not loops & set(leaf.loops()):
            raise ValueError(f'"{leaf.step.text}" has been put before the place, where it would never run')


def _require_names(old_root: Block, new_root: Block, place: Place) -> None:
    old, new = ({block.name for _, block in root.walk() if block.name} for root in (old_root, new_root))
    if new - old and (gone := [name for name in place.tallies if name in old - new]):
        raise ValueError(f"the block {gone[0]} seems to have a new name, and would lose its passes and first capacity")


def _same_repeats(
    old: list[_Leaf], new: list[_Leaf], pairs: Pairs, was: _Leaf, now: _Leaf, path: StepPath
) -> dict[int, int]:
    """The old depth of each by its new one. It is the same if it holds the same steps, new and lost ones apart."""
    alike: dict[frozenset[int], tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    olds, news = {at: old[at] for at in pairs}, {at: new[to] for at, to in pairs.items()}
    for side, (leaf, holders) in enumerate([(was, olds), (now, news)]):
        for loop in leaf.loops():
            held = frozenset(at for at, each in holders.items() if each.parts[: len(loop)] == loop)
            alike[held][side].append(len(loop) - 1)
    repeats: dict[int, int] = {}
    for old_depths, new_depths in alike.values():
        passes = [path[depth].repeat for depth in old_depths]
        if len(old_depths) == len(new_depths):
            repeats |= dict(zip(new_depths, old_depths, strict=True))
        elif any(passes):
            raise ValueError(f"the repeat that is in pass {max(passes) + 1} has gone, or steps have moved in or out")
    for depth, old_depth in repeats.items():
        if (repeat := path[old_depth].repeat) >= now.chain[depth].repeat:
            raise ValueError(f"a repeat is in pass {repeat + 1}, but now has only {now.chain[depth].repeat}")
    return repeats
