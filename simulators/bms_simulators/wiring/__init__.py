"""What an emulated instrument is wired to: a battery on one side, a link that may misbehave on the other."""

from bms_simulators.wiring.link_faults import LinkFaults
from bms_simulators.wiring.parallel import in_parallel
from bms_simulators.wiring.taps import Tap, Taps
from bms_simulators.wiring.terminals import Enclosure, Terminals

__all__ = ["Enclosure", "LinkFaults", "Tap", "Taps", "Terminals", "in_parallel"]
