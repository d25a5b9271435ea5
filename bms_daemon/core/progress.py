"""How long work tells its caller where it is."""

from collections.abc import Callable

Progress = Callable[[str, float], None]
"""Called with what is being done and the share of the whole that is finished, 0 to 1."""


def silent(_doing: str, _share: float) -> None:
    """The `Progress` of a caller that does not want to know."""


def part_of(progress: Progress, start: float, end: float) -> Progress:
    """The `Progress` for a stage that takes the whole from `start` to `end`."""
    return lambda doing, share: progress(doing, start + share * (end - start))
