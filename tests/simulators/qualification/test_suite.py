"""The shipped suite fails a BMS with a flaw, and passes a sound one on any chemistry."""

import re
import runpy

import numpy as np
import pytest

from bms_daemon import Estimator
from bms_simulators import SUITE, qualify
from bms_simulators.qualification.cases import scenario_case
from bms_simulators.qualification.device_file import load_device_file
from bms_simulators.qualification.report import summary
from support import ROOT
from support.missed import missed

Example = runpy.run_path(str(ROOT / "examples/bms/bms.py"))["Bms"]
PROTECTIONS = ["over_voltage", "under_voltage", "overheating", "open_sense_lead"]
LFP = {"chemistry": "lfp", "capacity_ah": 100, "empty_v": 2.5, "full_v": 3.65}
LEAD = {"chemistry": "lead-acid", "capacity_ah": 20, "empty_v": 10.5, "full_v": 14.4}


def judged(bms, scenario, **thresholds):
    keys = {"cell": "lg-hg2", "cells": 4, "period_s": 5, "balance_ohm": 15, "object": bms}
    return qualify(keys, scenario, thresholds=thresholds)


def failed_runs(outcome):
    assert "sound answer" not in str(outcome)
    return [verdict.expected.rpartition("(")[2].rstrip(")") for verdict in outcome.verdicts if not verdict.passed]


@pytest.mark.parametrize(
    ("scenario", "cell", "runs"),
    [
        ("over_voltage", 1, ["step"]),
        ("under_voltage", 2, ["ramp", "step"]),
        ("under_voltage", 3, ["step"]),
        ("under_voltage", 4, ["step"]),
        ("open_sense_lead", 1, ["step"]),
        ("open_sense_lead", 4, ["step"]),
    ],
)
def test_a_cell_that_is_not_protected_is_named(scenario, cell, runs):
    class Blind(Example):
        def protect(self, cells_v, temperature_c):
            super().protect(cells_v[: cell - 1] + cells_v[cell:], temperature_c)

    assert failed_runs(judged(Blind, scenario, hold_s=30)) == [f"{run} on cell {cell}" for run in runs]


AS_OBJECT = {"object": Example}
AS_BOARD = {"front_end": {"profile": "jbd", "tcp": 0}, "reports_soc": False}


@pytest.mark.parametrize(
    ("scenario", "form", "cells", "every_cell", "tried"),
    [
        ("over_voltage", AS_OBJECT, 12, None, range(1, 13)),
        ("over_voltage", AS_OBJECT, 12, False, [1, 2, 7, 12]),
        ("over_voltage", AS_OBJECT, 96, None, [1, 2, 49, 96]),
        ("over_voltage", AS_BOARD, 7, None, [1, 2, 4, 7]),
        ("over_voltage", AS_BOARD, 7, True, range(1, 8)),
        ("balancing", AS_OBJECT, 4, None, range(1, 5)),
        ("balancing", AS_OBJECT, 12, None, [1, 7, 12]),
        ("balancing", AS_OBJECT, 12, True, range(1, 13)),
    ],
)
def test_every_cell_is_tried_where_that_is_cheap_or_asked_for_and_else_the_outcome_says_so(
    scenario, form, cells, every_cell, tried
):
    device = load_device_file({"cell": "lg-hg2", "cells": cells} | form, {"every_cell": every_cell})
    case = scenario_case(device, scenario)
    assert {int(re.search(r"cell (\d+)", label)[1]) for label in case.runs} == set(tried)
    assert ("every_cell=true" in " ".join(case.notes)) == (len(tried) < cells)


@pytest.mark.parametrize(("wiring", "failed"), [((0, 1, None), [3]), ((None, 1, 2), [1]), ((2, 1, 0), [1, 3])], ids=str)
def test_a_dead_or_miswired_bleed_channel_is_named(wiring, failed):
    class Miswired(Example):
        def balance(self, *sample):
            wanted = super().balance(*sample)
            return [channel is not None and wanted[channel] for channel in wiring]

    keys = {"cell": "lg-hg2", "cells": 3, "period_s": 8, "balance_ohm": 15, "object": Miswired}
    assert failed_runs(qualify(keys, "balancing")) == [f"cell {cell} fuller" for cell in failed]


def test_a_single_cell_skips_balancing():
    outcome = qualify({"cell": "lg-hg2", "object": Example}, "balancing")
    assert outcome and outcome.skipped and str(outcome) == "SKIP  balancing: a single cell needs none"


@pytest.mark.parametrize(
    ("is_blind", "failed"),
    [
        (lambda current_a: current_a < -0.05, ["ramp on cell 2, on charge", "step on cell 2, on charge"]),
        (lambda current_a: abs(current_a) < 0.05, ["step on cell 2, at rest"]),
    ],
    ids=["on_charge", "at_rest"],
)
def test_heat_must_be_heeded_whatever_the_current(is_blind, failed):
    class Blind(Example):
        def step(self, time_s, current_a, cells_v, temperature_c):
            return super().step(time_s, current_a, cells_v, 25 if is_blind(current_a) else temperature_c)

    assert failed_runs(judged(Blind, "overheating", hold_s=30)) == failed


class Plain:
    """Each limit opens its own switch, and no reading is implausible. It charges only below 40 degC."""

    def step(self, time_s, current_a, cells_v, temperature_c):
        charge_on = max(cells_v) < 4.22 and temperature_c < 40
        return {"soc": 0.5, "charge_on": charge_on, "discharge_on": min(cells_v) > 2.8 and temperature_c < 58}


@pytest.mark.parametrize("scenario", ["overheating", "open_sense_lead"])
@pytest.mark.parametrize(("cells", "period_s"), [(1, 5), (2, 1), (4, 4)])
def test_a_plain_protector_passes_on_charge_and_at_rest(scenario, cells, period_s):
    keys = {"cell": "lg-hg2", "cells": cells, "period_s": period_s, "object": Plain}
    outcome = qualify(keys, scenario, thresholds={"hold_s": 30})
    assert outcome, outcome


def test_charging_on_with_an_open_sense_lead_fails():
    class Trusting(Plain):
        def step(self, time_s, current_a, cells_v, temperature_c):
            return super().step(time_s, current_a, [cell_v for cell_v in cells_v if cell_v < 5], temperature_c)

    assert failed_runs(judged(Trusting, "open_sense_lead", hold_s=30)) == ["step on cell 2, on charge"]


@pytest.mark.parametrize("thresholds", [{}, {"converge_s": 3600}, {"max_soc_error": 0.1}], ids=str)
def test_no_soc_that_stands_still_passes_a_wrong_start(thresholds):
    keys = {"cell": "lg-hg2", "period_s": 20, "object": Plain}
    samples = qualify(keys, "wrong_start", thresholds=thresholds).samples
    assert np.ptp(samples["true_soc"][samples["soc_is_judged"] > 0]) > 2 * thresholds.get("max_soc_error", 0.05)


@pytest.mark.parametrize("scenario", PROTECTIONS)
def test_an_early_threshold_does_not_hide_a_slow_reaction(scenario):
    class Slow(Example):
        seen = ()

        def protect(self, *sample):
            self.seen = (*self.seen[-1:], sample)
            super().protect(*self.seen[0])

    outcome = judged(Slow, scenario, hold_s=30)
    assert failed_runs(outcome)[:4] == [f"step on cell {cell}" for cell in (1, 2, 3, 4)]
    assert "10.00 s after the onset" in str(outcome)


@pytest.mark.parametrize("scenario", PROTECTIONS)
def test_a_cut_that_ends_on_a_timer_fails(scenario):
    class Forgetful(Example):
        cut_s = None

        def step(self, time_s, *sample):
            answer = super().step(time_s, *sample)
            self.cut_s = self.cut_s or (None if self.charge_on and self.discharge_on else time_s)
            return answer | {"charge_on": 1, "discharge_on": 1} if time_s > (self.cut_s or time_s) + 300 else answer

    assert "step on cell 4" in failed_runs(judged(Forgetful, scenario))


def test_a_pass_says_how_long_the_cut_was_watched_and_that_the_soc_was_not_judged():
    outcome = judged(Example, "open_sense_lead", hold_s=100)
    assert outcome and "5.00 s after the onset; watched for 100 s more" in str(outcome)
    assert (np.diff(outcome.samples["time_s"]) == 5).all()
    (row,) = summary([outcome]).rows
    assert row[3] == "not judged" and row[4].startswith("(")


@pytest.mark.parametrize(
    "is_wrong",
    [lambda soc, _: soc < 0.1, lambda soc, _: soc > 0.95, lambda soc, current_a: current_a < -2],
    ids=["nearly_empty", "nearly_full", "on_charge"],
)
def test_the_soc_is_judged_over_its_range_and_on_charge(is_wrong):
    class Wrong(Example):
        def step(self, time_s, current_a, *sample):
            answer = super().step(time_s, current_a, *sample)
            return answer | {"soc": 0.5} if is_wrong(self.soc, current_a) else answer

    soc, flow = judged(Wrong, "full_cycle").verdicts
    assert not soc.passed and flow.passed


class LfpBms:
    """Knows no OCV curve. It zeroes its sensor, counts, resets at full and at empty, and balances at the top."""

    def __init__(self):
        self.soc, self.last_s, self.zeros_a, self.closed = 0.5, 0.0, [], True

    def step(self, time_s, current_a, cells_v, temperature_c):
        self.zeros_a += [current_a] * (time_s < 10)
        current_a -= np.mean(self.zeros_a)
        self.soc -= current_a * (time_s - self.last_s) / 3600 / 100
        self.last_s = time_s
        if max(cells_v) > (3.55 if current_a < -1 else 3.45):
            self.soc = 1.0
        if min(cells_v) < 2.9:
            self.soc = 0.0
        self.closed &= min(cells_v) > 2.5 and max(cells_v) < 3.65 and temperature_c < 55
        balancing = [cell_v > max(3.4, min(cells_v) + 0.03) for cell_v in cells_v]
        return {"soc": self.soc, "contactor_closed": self.closed, "balancing": balancing}


ON_LFP = {"cell": LFP, "cells": 2, "period_s": 10, "balance_ohm": 1, "object": LfpBms, "thresholds": {"cut_off_s": 10}}


@pytest.mark.parametrize("scenario", SUITE)
def test_a_plain_lfp_bms_passes(scenario):
    outcome = qualify(ON_LFP, scenario)
    assert outcome, outcome


@pytest.mark.parametrize("scenario", ["wrong_start", "aged_cell", "weak_cell", "balancing"])
def test_on_lfp_a_bare_count_with_no_balancing_fails(scenario):
    class Bare(LfpBms):
        def step(self, time_s, current_a, cells_v, temperature_c):
            return super().step(time_s, current_a, [3.3] * 2 if time_s else cells_v, temperature_c)

    outcome = qualify(ON_LFP | {"object": Bare, "period_s": 20}, scenario)
    assert not outcome and "sound answer" not in str(outcome)


class Textbook:
    """Knows the SOC from our filter, and cuts off at the limits."""

    def __init__(self, settings):
        self.estimator = Estimator(settings.cell_model, cells=settings.cells)
        self.limits, self.closed = settings.cell_model.limits, True

    def step(self, time_s, current_a, cells_v, temperature_c):
        estimate = self.estimator.step(time_s, current_a, cells_v, temperature_c)
        self.closed &= self.limits.min_cell_v < min(cells_v) and max(cells_v) < self.limits.max_cell_v
        return {"soc": estimate.soc, "contactor_closed": self.closed and temperature_c < 60}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "cells", "period_s"),
    [
        ("cell-a", 1, 20),
        ("cell-b", 3, 20),
        (LFP, 8, 10),
        (LEAD, 2, 10),
        missed((LEAD, 2, 20), "5.25 points in the cold, 4.4 of them from steps that fall between the polls"),
    ],
    ids=["cell-a", "cell-b", "lfp", "lead", "lead, seldom polled"],
)
def test_on_any_cell_the_suite_reaches_only_the_limits_that_it_tests_and_shows_our_filter_its_start(
    cell, cells, period_s
):
    keys = {"cell": cell, "cells": cells, "period_s": period_s, "thresholds": {"cut_off_s": 40}, "object": Textbook}
    keys["arguments"] = {"settings": load_device_file(keys)}
    verdicts = [verdict for name in SUITE if name != "balancing" for verdict in qualify(keys, name).verdicts]
    needs_a_fitted_cell = ("wrong_start", "aged_cell", "weak_cell")
    assert not [
        str(each)
        for each in verdicts
        if not each.passed and not (each.channel in needs_a_fitted_cell and each.expected.startswith("SOC"))
    ]
