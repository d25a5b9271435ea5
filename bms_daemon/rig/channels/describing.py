"""What a channel says of itself, on `info` and to `bms-daemon status`."""

from typing import NamedTuple

from bms_daemon.core.records import Record
from bms_daemon.mqtt.payloads import ChannelInfo, ProblemKind
from bms_daemon.rig.channels.logbook import Logbook
from bms_daemon.rig.channels.status import ChannelStatus
from bms_daemon.rig.control.controller import Controller
from bms_daemon.rig.plan import ChannelPlan


class Problem(NamedTuple):
    """Why no record comes."""

    kind: ProblemKind
    text: str


def channel_info(
    plan: ChannelPlan,
    cells: int | None,
    simulated: bool,
    trip: str | None,
    controller: Controller | None,
    logbook: Logbook,
    problem: Problem | None,
) -> ChannelInfo:
    run, test = controller.runner.run if controller else None, logbook.test
    details = logbook.trip if logbook.trip and logbook.trip.reason == trip else None
    return ChannelInfo(
        cell=plan.cell.name,
        filter=plan.config.filter,
        cells=cells,
        period_s=plan.config.period_s,
        stale_after_s=plan.stale_after_s,
        control=plan.config.control,
        simulated=simulated,
        min_cell_v=plan.limits.min_cell_v,
        max_cell_v=plan.limits.max_cell_v,
        trip=trip,
        procedure=run and run.procedure.name,
        activity=controller.activity if controller else "idle",
        output=controller.output_state if controller else None,
        steps=run and len(run.procedure.steps),
        cycles=run and run.procedure.cycles,
        test=test and test.name,
        test_start_unix_s=test and test.start_unix_s,
        cell_id=logbook.cell_id,
        trip_unix_s=details.unix_s if details else None,
        trip_reading=details.reading if details else None,
        problem=problem.text if problem else None,
        problem_kind=problem.kind if problem else None,
    )


def channel_status(
    trip: str | None, controller: Controller | None, logbook: Logbook, problem: Problem | None, record: Record | None
) -> ChannelStatus:
    run = controller.runner.run if controller else None
    return ChannelStatus(
        online=problem is None,
        problem=problem.text if problem else None,
        problem_kind=problem.kind if problem else None,
        activity=controller.activity if controller and controller.drives else None,
        output=controller.output_state if controller else None,
        procedure=run and run.procedure.name,
        step=run and run.step.text,
        step_number=run and run.index + 1,
        steps=run and len(run.procedure.steps),
        cycle=run and run.procedure.step_cycles[run.index],
        cycles=run and run.procedure.cycles,
        test=logbook.test and logbook.test.name,
        cell_id=logbook.cell_id,
        trip=trip,
        record=record,
    )
