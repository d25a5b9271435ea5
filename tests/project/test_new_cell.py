import asyncio
import re
import shlex
import tomllib

import numpy as np
import pytest

from bms_daemon import load_cell
from bms_daemon.estimation import Estimator, simulate
from bms_daemon.rig.config import parse_config
from bms_drivers import InputError
from support import ROOT, run

PAGE = (ROOT / "docs/new-cell.md").read_text()
CONFIG, NEW_CELL = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.slow
async def test_the_guide_leads_from_a_datasheet_to_a_fitted_cell(bms_bench, tmp_path):
    """On the emulator of a cell that is an LG HG2, which the daemon is not told."""
    send, fit = map(shlex.split, "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines())
    config = tmp_path / "rig.toml"
    config.write_text(f'state_dir = "{bms_bench.state_dir}"\njournal.commit_period_s = 3600\n{CONFIG}period_s = 10\n')
    await bms_bench.start(config, {"plant": {"cell": "lg-hg2", "initial_soc": 0.1}}, emulate=True)
    assert (await bms_bench.command(send[4], **dict([send[5].split("=")]))).ok
    for _ in range(24 * 4):
        await bms_bench.run(0 if bms_bench.events("procedure_done") else 900)
    assert bms_bench.events("procedure_done"), "it takes more than a day"
    errors = np.array([[each.soc, each.soc_sigma] for each in bms_bench.records()])
    errors[:, 0] -= [each.soc for each in bms_bench.truths()]
    assert np.mean(np.abs(errors[:, 0]) <= 2 * errors[:, 1]) > 0.85
    await bms_bench.stop()

    done = await asyncio.to_thread(run, *fit, cwd=tmp_path, check=True)
    assert re.findall(r"warning: ([^:\n]*)", done.stderr) == ["All data is near 25 degC"]
    fitted, true = load_cell(tmp_path / tomllib.loads(NEW_CELL)["cell"]), load_cell("lg-hg2")
    assert (fitted.empty_v, fitted.full_v) == (2.8, 4.2)
    assert (fitted.limits.min_cell_v, fitted.limits.max_cell_v) == (2.75, 4.25)
    assert fitted.capacity_ah == pytest.approx(true.capacity_ah, rel=0.02)
    time_s = np.arange(9000.0)
    current_a = 0.9 + 1.5 * np.sign(np.sin(time_s / 9)) * np.cos(time_s / 200) ** 2
    soc, voltage_v = simulate(true, time_s, current_a, initial_soc=0.95)
    rmse_v = np.std(simulate(fitted, time_s, current_a, initial_soc=0.95)[1] - voltage_v)
    rmse = np.sqrt(np.mean((Estimator(fitted).run(time_s, current_a, voltage_v)["soc"] - soc)[600:] ** 2))
    print(f"\n{bms_bench.time_s / 3600:.1f} h; on an unseen load {1000 * rmse_v:.1f} mV, {100 * rmse:.2f} points")
    assert (rmse_v < 0.01, rmse < 0.02) == (True, True)

    await asyncio.to_thread(run, *fit, "--empty-v", 3.0, "--tau-s", 30, cwd=tmp_path, check=True)
    limits = load_cell(tmp_path / "my-cell.toml").limits
    assert (limits.min_cell_v, limits.max_cell_v) == (2.95, 4.25)


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ({"chemistry": "nmc", "capacity_ah": 3, "empty_v": 2.8}, r"channels.a.cell.full_v: missing"),
        ({"chemistry": "lto", "capacity_ah": 3, "empty_v": 1.5, "full_v": 2.8}, r"channels.a.cell.chemistry: .*lfp"),
        ({"chemistry": "nmc", "capacity_ah": 3, "empty_v": 2800, "full_v": 4200}, "channels.a.cell.*in volts"),
        (3, "channels.a.cell: give a preset"),
    ],
)
def test_a_bad_inline_cell_is_refused_by_its_key(tmp_path, cell, cause):
    with pytest.raises(InputError, match=cause):
        parse_config({"rig": "r", "channels": {"a": {"cell": cell, "device": {"profile": "x"}}}}, tmp_path / "rig.toml")
