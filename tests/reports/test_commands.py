"""`fit` and `study` from the command line, and the reports of all three commands in a browser."""

import re
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from bms_daemon import Estimator, InputError, load_cell
from bms_daemon.cli.main import app
from bms_daemon.cli.progress import LINE_PERIOD_S, progress_lines
from support import run
from support.dashboard import chromium
from support.made_logs import logged, pulsed_discharge, random_rates, write_log

MARKUP = "<img src=x onerror=alert(1)> & <b>"


def invoke(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(scope="module")
def pulses(tmp_path_factory):
    log = logged(load_cell("cell-a"), pulsed_discharge(10, 340), noise_v=0.001)
    return write_log(tmp_path_factory.mktemp("logs") / f"{MARKUP}.csv", replace(log, soc_ref=None, temperature_c=None))


@pytest.mark.slow
def test_fit_with_no_options_says_what_it_assumed_and_how_well_it_did(pulses, tmp_path):
    done = run("bms-daemon", "fit", pulses, "--out", tmp_path / "new folder" / "mine.toml")

    assert done.returncode == 0, done.stderr
    assert "counted from a full cell" in done.stderr
    assert "warning: " in done.stderr
    assert float(re.search(r"\.csv +([\d.]+) ", done.stdout)[1]) < 10
    cell = load_cell(tmp_path / "new folder" / "mine.toml")
    assert (cell.name, cell.capacity_ah) == ("mine", pytest.approx(1.83 * 3400 / 3600, rel=0.005))
    assert cell.model.error_v


def test_fit_writes_polynomials_with_their_r_squared_and_fixed_time_constants(pulses, tmp_path):
    options = ["--tau-s", 30, "--tau-s", 200, "--no-hysteresis", "--no-saturation", "--degree", 3, "--ocv-degree", 6]

    result = invoke("fit", pulses, "--out", tmp_path / "cell.toml", *options)

    model = load_cell(tmp_path / "cell.toml").model
    assert [pair.tau_s[0].value for pair in model.rc] == [30, 200]
    assert [len(curves[0].polynomial) for curves in (model.ocv_v, model.r0_ohm, model.rc[1].r_ohm)] == [7, 4, 4]
    assert float(re.search(r"ocv_v +25 +6 +([\d.]+)", result.stdout)[1]) > 0.99


def test_degree_zero_makes_constants_and_keeps_the_ocv_a_table(pulses, tmp_path):
    result = invoke("fit", pulses, "--out", tmp_path / "cell.toml", "--method", "pulse-edges", "--degree", 0)

    model = load_cell(tmp_path / "cell.toml").model
    assert (len(model.r0_ohm[0].polynomial), model.ocv_v[0].polynomial) == (1, None)
    assert "warning: The polynomials raise" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "b.csv", "--out", "a.csv"], "ends in .toml"),
        (["fit", "b.csv", "--out", "c.toml", "--report", "a.csv"], "ends in .html"),
        (["study", "b.csv", "--cell", "cell-a", "--report", "a.csv"], "ends in .html"),
        (["fit", "b.csv", "--out", "a.csv/c.toml"], "not a folder"),
        (["fit", "b.csv", "--out", "c.toml", "--rc-pairs", "5"], "0 to 4"),
    ],
)
def test_a_slip_on_the_command_line_is_refused_before_any_work(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("a log")

    with pytest.raises(InputError, match=message):
        invoke(*arguments)

    assert [path.read_text() for path in tmp_path.iterdir()] == ["a log"]


def test_progress_in_a_pipe_is_a_line_now_and_then_on_standard_error(capsys):
    now_s = 0.0
    progress = progress_lines(lambda: now_s)

    for step in range(1, 11):
        now_s = step * LINE_PERIOD_S / 4
        progress("Working", step / 10)

    assert capsys.readouterr() == ("", " 40% Working\n 80% Working\n")


@pytest.mark.slow
def test_reports_draw_offline_keep_peaks_and_show_markup_as_text(pulses, tmp_path):
    load = logged(load_cell("cell-a"), [(rate, seconds, 0.1) for rate, seconds, _ in random_rates(3000)], noise_v=0.002)
    load.voltage_v[12_345] = 4.4
    load.voltage_v[20_000:20_500] = np.nan
    log, cell = write_log(tmp_path / f"{MARKUP}.csv", load), tmp_path / "cell.toml"
    reports = {name: tmp_path / f"{name}.html" for name in ("fit", "replay", "study")}
    options = ["--method", "pulse-edges", "--degree", 5, "--name", f"</script>{MARKUP}"]

    with chromium() as browser:
        invoke("fit", pulses, "--out", cell, "--report", reports["fit"], *options)
        invoke("replay", log, "--cell", cell, "--report", reports["replay"])
        printed = invoke("study", log, "--cell", cell, "--report", reports["study"]).stdout
        page, requests, complaints = browser.new_page(viewport={"width": 400, "height": 800}), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        for name, path in reports.items():
            page.goto(path.as_uri())
            page.wait_for_selector("body[data-drawn]", timeout=120_000)

            assert page.locator(".chart:has(.trace)").count() == page.locator(".chart").count() > 0
            assert f"</script>{MARKUP}" in page.inner_text("h1")
            assert f"{MARKUP}.csv" in page.locator("h2").last.inner_text()
            assert page.locator("main img, main b").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") <= 400
            for chart in page.locator(".chart:has(.legend)").all():
                tools, legend = (chart.locator(part).bounding_box() for part in (".modebar", ".legend"))
                assert tools["y"] + tools["height"] <= legend["y"] + 1
            if name == "replay":
                drawn = page.evaluate(
                    "[...document.querySelector('.chart')._fullData.find(t => t.name == 'measured').y]"
                )
                assert len(drawn) < len(load.time_s) / 4
                assert np.nanmax(drawn) == pytest.approx(4.4)
        first_row = page.locator("tbody tr").first.inner_text().split()

    assert first_row in [line.split() for line in printed.splitlines()]
    assert requests == [path.as_uri() for path in reports.values()]
    assert complaints == []


@pytest.mark.parametrize("options", [[], ["--degree", 5]])
def test_a_slow_test_alone_gives_a_cell_that_is_honest_under_a_real_load(options, tmp_path):
    cell = load_cell("cell-b")
    cell = cell.replace(model=dict(cell.model) | {"hysteresis": {"voltage_v": 0.15, "rate": 60.0}})
    slow = logged(cell, [(0, 600, 60), (0.04, 90_000, 120), (0, 7200, 120), (-0.04, 90_000, 120)], noise_v=0.002)
    log = write_log(tmp_path / "slow.csv", replace(slow, soc_ref=None))

    result = invoke("fit", log, "--out", tmp_path / "cell.toml", *options)

    fitted, soc = load_cell(tmp_path / "cell.toml"), np.linspace(0.1, 0.9, 9)
    assert "Add pulses or a drive cycle" in result.stderr
    assert fitted.ocv_v(soc) == pytest.approx(cell.ocv_v(soc), abs=0.06)
    load = logged(cell, random_rates(), noise_v=0.01)
    run = Estimator(fitted, initial_soc=0.7).run(load.time_s, load.current_a, load.voltage_v)
    error = np.abs(run["soc"] - load.soc_ref)
    assert np.sqrt(np.mean(error**2)) < 0.03
    assert np.mean(error < 2 * run["soc_sigma"]) > 0.8
