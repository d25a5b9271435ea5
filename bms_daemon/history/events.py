"""Which events a history keeps."""

from collections import Counter
from collections.abc import Iterable
from typing import Protocol, TypeVar

MAX_EVENTS = 100
LATEST_EVENTS = 20  # these stay, whatever their kind
MAX_MESSAGE_CHARACTERS = 500


class _OfAKind(Protocol):
    @property
    def kind(self) -> str: ...


AnyEvent = TypeVar("AnyEvent", bound=_OfAKind)


def thin_events(events: Iterable[AnyEvent], most: int = MAX_EVENTS) -> list[AnyEvent]:
    """The oldest of the commonest kind goes first, so that a thousand steps do not push out the one trip."""
    kept = list(events)
    older, latest = kept[:-LATEST_EVENTS], kept[-LATEST_EVENTS:]
    # An event's rank is how many later ones there are of its kind.
    later: Counter[str] = Counter()
    ranks = []
    for index, event in reversed(list(enumerate(older))):
        ranks.append((later[event.kind], -index))
        later[event.kind] += 1
    chosen = sorted(-negated for _, negated in sorted(ranks)[: max(most - len(latest), 0)])
    return [older[index] for index in chosen] + latest
