"""The charge voltage and cut-off of a fitted cell, and the limits that follow from them."""

from dataclasses import replace

import pytest

from bms_daemon import InputError, load_cell
from bms_daemon.identification import FitOptions, fit_cell
from support import run
from support.made_logs import made_log, pulses, write_log
from support.measured import logs_in

CELL = load_cell("lg-hg2")
ONE_C = CELL.capacity_ah
QUICK = FitOptions(time_constants_s=(30.0,), hysteresis=False, saturation=False)
DISCHARGE = made_log(CELL, pulses(CELL, 10), dt_s=10.0)


def fitted(logs, **voltages):
    return fit_cell(logs, replace(QUICK, **voltages))


def said(fit, words):
    return [warning for warning in fit.warnings if words in warning]


def test_discharges_of_an_lfp_cell_ask_for_its_charge_voltage_and_take_it(data_dir):
    logs = logs_in(data_dir / "ae-lfp/fit")
    unaided, told = fitted(logs), fitted(logs, full_v=3.65)
    [warning] = said(unaided, "never show the charge voltage")
    assert all(words in warning for words in ("max_cell_v is 3.562 V", "refused", "`full_v=`"))
    assert (unaided.cell.limits.max_cell_v, told.cell.full_v, told.cell.limits.max_cell_v) == (3.562, 3.65, 3.694)
    assert told.cell.limits.min_cell_v == unaided.cell.limits.min_cell_v
    assert told.cell.model == unaided.cell.model
    assert said(fitted(logs, full_v=4.2), "Check it against the datasheet")  # another chemistry's
    assert not said(told, "full_v") + said(told, "never show")


@pytest.mark.parametrize(
    ("steps", "initial_soc", "warns"),
    [
        ([(18_000, -ONE_C / 10)], 0.5, False),
        ([(9000, -ONE_C / 10)], 0.5, True),
        ([(60, ONE_C), (30, -ONE_C)] * 5, 1.0, True),
    ],
    ids=["full charge", "part of one", "pulses"],
)
def test_only_a_charge_to_full_shows_the_charge_voltage(steps, initial_soc, warns):
    fit = fitted([DISCHARGE, made_log(CELL, steps, initial_soc, dt_s=10.0)])
    assert len(said(fit, "never show")) == warns


def test_logs_of_the_middle_ask_for_both_voltages_and_the_limits_stay_where_they_went():
    log = made_log(CELL, [(60, 0), *pulses(CELL, 4)], 0.7, dt_s=10.0)
    fit = fitted([log])
    assert (len(said(fit, "`full_v=`")), len(said(fit, "`empty_v=`"))) == (1, 1)
    assert fit.cell.limits.max_cell_v == pytest.approx(log.voltage_v.max() + 0.05, abs=0.01)
    assert fit.cell.limits.min_cell_v == pytest.approx(log.voltage_v.min() - 0.05, abs=0.01)
    told = fitted([log], full_v=4.2, empty_v=2.8)
    assert (told.cell.limits.min_cell_v, told.cell.limits.max_cell_v, said(told, "datasheet")) == (2.75, 4.25, [])


@pytest.mark.parametrize("voltages", [{"full_v": 4.0}, {"full_v": 4.4}, {"empty_v": 0.28}])
def test_a_voltage_that_the_logs_put_in_doubt_gets_a_warning(voltages):
    fit = fitted([DISCHARGE, made_log(CELL, [(18_000, -ONE_C / 10)], 0.5, dt_s=10.0)], **voltages)
    assert len(said(fit, "Check it against the datasheet")) == 1


@pytest.mark.parametrize(
    ("voltages", "message"),
    [
        ({"full_v": 4200}, "in volts"),
        ({"full_v": float("nan")}, "in volts"),
        ({"empty_v": 0}, "in volts"),
        ({"full_v": 2.8, "empty_v": 4.2}, "must be the lower"),
        ({"full_v": 8.4}, "charge voltage of one such cell"),
        ({"full_v": 3.0}, "charge voltage of one such cell"),
        ({"empty_v": 4.0}, "cut-off of one such cell"),
    ],
)
def test_a_voltage_that_cannot_be_the_cells_is_refused(voltages, message):
    with pytest.raises(InputError, match=message):
        fitted([DISCHARGE], **voltages)


@pytest.mark.parametrize("method", [["--tau-s", 30], ["--method", "pulse-edges", "--degree", 5]])
@pytest.mark.slow
def test_either_method_warns_and_takes_the_voltages_on_the_command_line(method, tmp_path):
    out = tmp_path / "cell.toml"
    command = ["bms-daemon", "fit", write_log(tmp_path / "log.csv", DISCHARGE), "--out", out, *method]
    assert "warning: The logs never show the charge voltage" in run(*command, check=True).stderr
    assert "never show" not in run(*command, "--full-v", 4.2, "--empty-v", 2.5, check=True).stderr
    cell = load_cell(out)
    assert (cell.empty_v, cell.full_v, cell.limits.min_cell_v, cell.limits.max_cell_v) == (2.5, 4.2, 2.45, 4.25)
