from pathlib import Path

import pytest

from bms_daemon import load_cell
from bms_daemon.rig.config.tables import ProcedureTable
from bms_daemon.rig.procedures.place import Place
from bms_daemon.rig.procedures.procedure import Library
from bms_daemon.rig.procedures.route import End, Route

CELL = load_cell("lg-hg2")
CYCLE = ["Discharge at 1C until 3 V", "Charge at 1C until 4.1 V"]


def build(outline):
    library = Library(Path(__file__).parents[3] / "config/procedures", CELL, CELL.capacity_ah)
    return library.build(ProcedureTable.model_validate(outline), trusted=True)


@pytest.mark.parametrize(
    ("outline", "cycles"),
    [
        (CYCLE, (1, 1)),
        ({"steps": CYCLE, "repeat": 2}, (1, 1, 2, 2)),
        ({"steps": ["Discharge at 1C for 5 s", "Rest for 5 s"], "repeat": 2}, (1, 1, 2, 2)),
        (["Rest for 1 h", {"steps": ["Discharge at 1C for 10 s", CYCLE[1]], "repeat": 2}], (None, 1, 1, 2, 2)),
        (
            ["Rest for 1 h", {"steps": ["Discharge at 1C until 0.2 Ah", "Charge at 1C for 1 h"], "repeat": 2}],
            (None, 1, 1, 2, 2),
        ),
        ([CYCLE[1], {"steps": CYCLE, "repeat": 2}, "Rest for 1 h"], (None, 1, 1, 2, 2, None)),
        ({"steps": ["Rest for 1 h", {"steps": CYCLE, "repeat": 2}], "repeat": 2}, (None, 1, 1, 2, 2, None, 3, 3, 4, 4)),
    ],
)
def test_steps_are_numbered_by_their_repeat(outline, cycles):
    root, place = build(outline).root, Place("", "")
    route, counted = Route(root, place), []
    while place.path:
        counted.append(place.cycles_begun if any(block.is_cycle for block in route.chain) else None)
        route.advance(End("time"))
    assert tuple(counted) == cycles


@pytest.mark.parametrize(
    ("outline", "cycles"),
    [("capacity", 3), ("hppc", 1), ({"procedure": "hppc", "repeat": 2}, 2), ("characterise", 1), ("ageing.toml", 530)],
)
def test_pulses_are_not_cycles(outline, cycles):
    assert build(outline).root.cycles == cycles
