"""The ways in which an emulated instrument's link misbehaves."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class LinkFaults:
    """Set by a scenario or a test while an emulator is served; each change takes effect at once."""

    silent: bool = False  # the port stays, but nothing passes either way
    delay_s: float = 0.0  # of each reply; lowering it releases those held back, in order
    corrupt_share: float = 0.0  # of replies
    disconnected: bool = False  # the port itself is gone
    watchers: list[Callable[[], None]] = field(default_factory=list, init=False, repr=False, compare=False)

    def __setattr__(self, name: str, value: object) -> None:
        changed = getattr(self, name, None) != value
        super().__setattr__(name, value)
        if changed:
            for notify in getattr(self, "watchers", ()):
                notify()
