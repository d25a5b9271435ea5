from dataclasses import replace

import numpy as np
import pytest

from bms_daemon import InputError, load_cell
from bms_daemon.identification.reference.soc_reference import reference_soc
from support.made_logs import aged, drive, made_log, pulses

CELL = load_cell("lg-hg2")
ONE_C = CELL.capacity_ah


def bare(log):
    return replace(log, soc_ref=None)


def without(log, first, last):
    keep = np.r_[:first, last : len(log.time_s)]
    return replace(log, **{name: value[keep] for name, value in vars(log).items() if isinstance(value, np.ndarray)})


@pytest.fixture(scope="module")
def whole():
    return made_log(CELL, pulses(CELL, 10), dt_s=5.0)


def test_charge_is_counted_from_a_full_cell_and_that_is_said(whole):
    reference = reference_soc([bare(whole)])
    assert reference.capacity_ah == pytest.approx(ONE_C)
    assert reference.tracks[0].soc == pytest.approx(whole.soc_ref, abs=1e-9)
    assert "counted from a full cell at its start" in reference.notes[0]
    assert "ended at 1.0C" in reference.warnings[0]


@pytest.mark.parametrize("given", [{"capacity_ah": ONE_C, "initial_soc": 0.7}, {}], ids=["told", "by its voltage"])
def test_a_log_that_starts_part_full_is_placed(whole, given):
    log = made_log(CELL, drive(CELL, 3000), 0.7)
    assert reference_soc([whole, bare(log)], **given).tracks[1].soc == pytest.approx(log.soc_ref, abs=0.02)


@pytest.mark.parametrize("referenced", [True, False])
def test_what_follows_a_gap_under_load_is_placed_afresh(whole, referenced):
    log = without(made_log(CELL, drive(CELL, 6000)), 2000, 3000)
    reference = reference_soc([whole, log if referenced else bare(log)])
    assert np.flatnonzero(reference.tracks[1].gaps).tolist() == [2000]
    assert reference.tracks[1].soc == pytest.approx(log.soc_ref, abs=0.02)
    assert reference.capacity_ah == pytest.approx(ONE_C, rel=1e-3)


def test_a_test_cut_out_with_its_time_does_not_shrink_the_capacity(whole):
    log = without(whole, 620, 930)
    reference = reference_soc([replace(log, time_s=whole.time_s[: len(log.time_s)])])
    assert reference.capacity_ah == pytest.approx(ONE_C, rel=1e-3)
    assert np.flatnonzero(reference.tracks[0].gaps).tolist() == [620]


def test_a_gap_in_a_rest_is_a_rest(whole):
    log = without(made_log(CELL, pulses(CELL, 10), dt_s=5.0, noise_v=0.0), 250, 300)
    track = reference_soc([bare(log)]).tracks[0]
    assert not track.gaps.any()
    assert track.soc == pytest.approx(log.soc_ref, abs=1e-9)


def test_a_gap_beyond_all_other_data_is_bridged_if_the_voltage_agrees_and_else_ends_the_log():
    log = without(made_log(CELL, drive(CELL, 6000)), 1000, 5000)
    assert reference_soc([bare(log)], ONE_C).tracks[0].soc == pytest.approx(log.soc_ref, abs=0.08)
    # A week's pause says nothing of how long the load went on.
    reference = reference_soc([bare(replace(log, time_s=log.time_s + 6e5 * (log.time_s > 2000)))], ONE_C)
    assert np.isnan(reference.tracks[0].voltage_v[1000:]).all()
    assert "after 605000 s: left out" in reference.warnings[0]


@pytest.mark.parametrize("referenced", [True, False])
def test_a_slow_charge_that_counts_too_much_is_rescaled(referenced):
    log = made_log(CELL, [(72_000, ONE_C / 20), (72_000, -ONE_C / 20)], dt_s=60.0, noise_v=0.0)
    current_a = np.where(log.current_a < 0, 1.07, 1.0) * log.current_a
    counted = replace(log, current_a=current_a, soc_ref=1 - np.cumsum(current_a) / (60 * ONE_C) if referenced else None)
    assert reference_soc([counted]).tracks[0].soc == pytest.approx(log.soc_ref, abs=1e-3)


def test_a_voltage_that_lags_its_current_by_a_row_is_not_taken_for_a_reversed_one():
    log = made_log(CELL, [(1, 3.0), (1, 0.5), (1, 2.0), (1, 0.0)] * 50)
    assert reference_soc([replace(log, voltage_v=np.roll(log.voltage_v, 1))]).warnings == []


def test_a_rested_full_cell_is_known_though_a_charge_pulse_goes_higher():
    reference = reference_soc([bare(made_log(CELL, [(30, ONE_C), (10, -2 * ONE_C), (10_000, ONE_C / 3)], dt_s=2.0))])
    assert "full cell at its start" in reference.notes[0]


def test_a_gap_that_the_log_itself_declares_is_not_counted(whole):
    log = without(made_log(CELL, drive(CELL, 6000), dt_s=10.0), 200, 208)
    assert not reference_soc([whole, bare(log)]).tracks[1].gaps.any()
    assert reference_soc([whole, bare(replace(log, gap_rows=(200,)))]).tracks[1].gaps[200]


def test_logs_that_cannot_be_fitted_are_refused_by_name(whole):
    cases = {
        "sign": [replace(whole, current_a=-whole.current_a)],
        "current_sign=": [bare(replace(whole, current_a=np.r_[0, 1.0, -whole.current_a[2:]]))],
        "percentages": [replace(whole, soc_ref=100 * whole.soc_ref)],
        "rows with a voltage": [without(whole, 5, len(whole.time_s))],
        "one cell": [whole, replace(whole, voltage_v=6 * whole.voltage_v)],
        "capacity_ah=": [bare(without(whole, 30, len(whole.time_s)))],
        "no current": [bare(replace(whole, current_a=0 * whole.current_a))],
    }
    for message, logs in cases.items():
        with pytest.raises(InputError, match=message):
            reference_soc(logs)


def test_rows_of_a_cell_in_reversal_are_left_out_with_a_warning(whole):
    voltage_v = np.r_[whole.voltage_v[:-40], np.linspace(2.5, -1.4, 40)]
    reference = reference_soc([replace(whole, voltage_v=voltage_v)])
    assert 2.3 < reference.empty_v <= whole.voltage_v.min() + 0.5
    assert "at or below zero in 15 row(s)" in " ".join(reference.warnings)


def held(log, voltage_v, current_a):
    """The log, and then a hold of many more rows in which the current dies away."""
    after_s = np.arange(1.0, 3 * len(log.time_s))
    current_a = current_a * np.exp(-after_s / 20)
    return replace(
        log,
        time_s=np.r_[log.time_s, log.time_s[-1] + after_s],
        current_a=np.r_[log.current_a, current_a],
        voltage_v=np.r_[log.voltage_v, np.full(len(after_s), voltage_v)],
        temperature_c=np.r_[log.temperature_c, np.full(len(after_s), 25.0)],
        soc_ref=np.r_[log.soc_ref, log.soc_ref[-1] - np.cumsum(current_a) / (3600 * ONE_C)],
    )


@pytest.mark.parametrize("referenced", [True, False])
def test_logs_that_dwell_at_opposite_ends_of_one_cell_are_taken_together(referenced):
    logs = [
        made_log(CELL, drive(CELL, 6480)),
        held(made_log(CELL, [(1080, ONE_C / 3)], 0.1), 2.3, ONE_C / 10),
        held(made_log(CELL, [(36_000, -ONE_C / 10)], 0.0, dt_s=10.0), 4.2, -ONE_C / 10),
    ]
    reference = reference_soc(logs if referenced else [bare(log) for log in logs])
    assert reference.capacity_ah == pytest.approx(ONE_C, rel=0.03)
    assert [track.soc[-1] for track in reference.tracks] == pytest.approx([0.1, 0, 1], abs=0.03)


@pytest.mark.parametrize("factor", [0.5, 2, 3.3])
@pytest.mark.parametrize("seconds", [600, 9000])
def test_another_battery_is_refused_whichever_log_is_the_wider(factor, seconds):
    other = made_log(CELL, [(seconds, ONE_C / 3)], 0.9 if seconds > 600 else 0.5, dt_s=10.0)
    with pytest.raises(InputError, match=r"at about [\d.]+ V, differ too much in voltage to be of one cell"):
        reference_soc([made_log(CELL, drive(CELL, 3000), 0.7), replace(other, voltage_v=factor * other.voltage_v)])


@pytest.mark.parametrize(("share", "warnings"), [(0.9, []), (0.5, ["soc_ref implies 1.39 Ah in made1, but 2.781 Ah"])])
def test_clearly_different_capacities_get_a_warning(whole, share, warnings):
    other = made_log(aged(CELL, share), [(3000, ONE_C / 3)], dt_s=10.0, seed=1)
    assert [warning.split(" in made0")[0] for warning in reference_soc([whole, other]).warnings] == warnings


@pytest.mark.parametrize(
    ("ending", "empty_v", "warns"),
    [
        ([(1200, 0)], None, True),
        ([(1200, 0)], 2.8, True),
        ([(1200, 0)], 3.4, False),
        ([(10, 0), (10, ONE_C / 10)], None, True),
        ([(1200, 0), (60, ONE_C / 10), (1200, 0)], None, False),
        ([(1200, 0), (10, ONE_C), (180, 0), (10, ONE_C / 2), (1200, 0)], None, False),
        ([(1200, 0), (60, ONE_C / 10), (1200, 0), (10, ONE_C)], None, True),
    ],
    ids=["rest", "rest above cut-off", "rest below it", "brief stop", "slow step", "pulse, then C/2", "pulse last"],
)
def test_a_slow_discharge_is_asked_for_only_if_a_hard_one_had_the_last_word(ending, empty_v, warns):
    log = made_log(CELL, [(3450, ONE_C), *ending], dt_s=10.0)
    assert any("Add a slow discharge" in each for each in reference_soc([bare(log)], empty_v=empty_v).warnings) == warns
