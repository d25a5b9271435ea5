"""The judges, which decide whether a run was as its scenario expects."""

from bms_simulators.scenarios import expectations as kinds
from bms_simulators.scenarios.judges.base import Judge
from bms_simulators.scenarios.judges.cells import PlantJudge, SpreadJudge
from bms_simulators.scenarios.judges.cut_off import CutOffJudge, NoCutOffJudge, OutputJudge
from bms_simulators.scenarios.judges.events import EventJudge
from bms_simulators.scenarios.judges.soc import ConvergenceJudge, SocJudge

__all__ = ["Judge", "judge"]


def judge(channel: str, expectation: kinds.Expectation, *, has_soc: bool, has_events: bool) -> Judge:
    """The flags say what the run can show. A judge that needs more fails its expectation, whatever happens."""
    chosen = _judge_of(channel, expectation)
    if isinstance(chosen, EventJudge) and not has_events:
        chosen.obstacle = "only the daemon has events. Use `bms-sim run`, or remove it"
    if isinstance(chosen, SocJudge | ConvergenceJudge) and not has_soc:
        chosen.obstacle = "no SOC comes back from the device. Use `bms-sim qualify` with a device that reports one"
    return chosen


def _judge_of(channel: str, expectation: kinds.Expectation) -> Judge:
    match expectation:
        case kinds.SocError():
            return SocJudge(channel, expectation)
        case kinds.SocConverges():
            return ConvergenceJudge(channel, expectation)
        case kinds.SocSpread():
            return SpreadJudge(channel, expectation)
        case kinds.CutOff():
            return CutOffJudge(channel, expectation)
        case kinds.NoCutOff():
            return NoCutOffJudge(channel, expectation)
        case kinds.EventExpectation():
            return EventJudge(channel, expectation)
        case kinds.OutputOff():
            return OutputJudge(channel, expectation)
        case kinds.PlantWithin():
            return PlantJudge(channel, expectation)
