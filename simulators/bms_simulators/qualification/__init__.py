"""Judges somebody else's BMS by scenarios: the shipped suite, a user's own, or a measured log."""

from bms_simulators.qualification.outcome import Outcome
from bms_simulators.qualification.suite import SUITE
from bms_simulators.qualification.trial import qualify

__all__ = ["SUITE", "Outcome", "qualify"]
