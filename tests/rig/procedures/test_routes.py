"""Any tree of blocks is walked as it is written out, and no edit of it moves the place in silence."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon import load_cell
from bms_daemon.rig.config.tables import ProcedureTable
from bms_daemon.rig.procedures.edits import path_after_edit
from bms_daemon.rig.procedures.place import Place
from bms_daemon.rig.procedures.procedure import Library
from bms_daemon.rig.procedures.route import End, Route

CELL = load_cell("lg-hg2")
UP, DOWN, REST = "Charge at 1C until 4.1 V", "Discharge at 1C until 3 V", "Rest for 1 hour"


def tables(items):
    name = st.sampled_from([None, "a", "b"])
    return st.fixed_dictionaries(
        {"steps": st.lists(items, min_size=1, max_size=3), "repeat": st.integers(1, 3), "name": name}
    )


TREES = tables(st.recursive(st.sampled_from([UP, DOWN, REST]), tables, max_leaves=6))


def build(table):
    return Library(Path(), CELL, CELL.capacity_ah).build(ProcedureTable.model_validate(table), trusted=True).root


def walked(root, steps):
    place = Place("", "")
    route = Route(root, place)
    for _ in range(steps):
        route.advance(End("time"))
    return place


@given(TREES)
def test_a_walk_meets_each_step_where_an_index_alone_would_put_it(table):
    root, place = build(table), Place("", "")
    route = Route(root, place)
    for index, step in enumerate(root.written_out()):
        assert (place.index, route.chain[-1].step, place.path) == (index, step, root.path_of(index))
        assert place.cycles_begun == root.cycles_by(place.path)
        route.advance(End("time"))
    assert (place.path, place.cycles_begun) == ((), root.cycles)


@given(TREES, st.data())
def test_a_new_step_is_refused_or_leaves_the_step_and_every_pass(table, data):
    def lists_in(part):
        return [part["steps"], *(each for item in part["steps"] if isinstance(item, dict) for each in lists_in(item))]

    old = build(table)
    place = walked(old, data.draw(st.integers(0, old.steps - 1)))
    steps = data.draw(st.sampled_from(lists_in(table)))
    steps.insert(data.draw(st.integers(0, len(steps))), "Rest for 7 seconds")
    new = build(table)
    try:
        path = path_after_edit(old, new, place)
    except ValueError as error:
        assert "would never run" in str(error)
        return
    others = [step for step in new.written_out()[: new.index_of(path) + 1] if step.duration_s != 7]
    assert others == old.written_out()[: place.index + 1]


def life(check="check", cycle=(UP, REST, DOWN, REST), before=(), cycles=50):
    return {
        "repeat": 9,
        "steps": [{"name": check, "steps": [UP, DOWN, REST]}, *before, {"repeat": cycles, "steps": list(cycle)}],
    }


@pytest.mark.parametrize(
    ("edit", "step"),
    [
        ({"cycle": (UP, DOWN)}, 1),
        ({"cycle": (REST, UP, REST, DOWN, REST)}, 3),
        ({"cycle": (UP, "Hold at 4.1 V until C/20", REST, "Discharge at 5 W until 3.1 V", "Rest for 2 hours")}, 3),
        ({"before": [{"name": "pulses", "repeat": 9, "steps": ["Discharge at 1C for 10 s", REST]}]}, 2),
        ({"cycles": 3}, 2),
        ({"cycles": 2}, "is in pass 3, but now has only 2"),
        ({"cycle": (UP, REST, DOWN, REST, {"repeat": 2, "steps": [UP, DOWN]})}, "count the cycles"),
        ({"check": "rpt"}, "a new name"),
        ({"cycle": (DOWN, REST, UP, REST)}, "moved past|has gone"),
        ({"cycle": (UP, REST)}, "has gone"),
        ({"cycle": (REST, DOWN, REST), "before": [UP]}, "moved in or out"),
    ],
)
def test_an_edit_in_the_third_cycle_of_the_second_pass(edit, step):
    old, new = build(life()), build(life(**edit))
    place = walked(old, 203 + 3 + 2 * 4 + 2)
    if isinstance(step, str):
        with pytest.raises(ValueError, match=step):
            path_after_edit(old, new, place)
    else:
        path = path_after_edit(old, new, place)
        assert ([position.repeat for position in path], path[-1].part) == ([1, 2, 0], step)
