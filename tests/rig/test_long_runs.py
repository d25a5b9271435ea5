import asyncio
import gc
import sys
import tomllib

import numpy as np
import pytest

from bms_daemon import load_cell
from bms_daemon.core.records import Event, Record
from bms_daemon.estimation import simulate
from bms_daemon.logs import read_log
from bms_daemon.rig.config import load_config, parse_config
from bms_daemon.rig.service import Rig
from bms_simulators.bench.virtual_time import run_in_virtual_time
from bms_simulators.plant import Plant, Setup
from bms_simulators.plant.driver import SimulatedDevice
from support import run

DAY_S = 86_400

IDENTIFICATION = """rig = "rig"
journal.commit_period_s = 3600
[channels.a]
cell = "lg-hg2"
control = true
period_s = 10
procedure = [{ procedure = "capacity" }, { procedure = "ocv" }, { procedure = "hppc" }]
device = { profile = "simulator", plant = { initial_soc = 0.5, resistance_factor = 1.3, capacity_factor = 0.9 } }
"""

CYCLING = """rig = "rig"
journal.commit_period_s = 3600
[channels.a]
cell = "lg-hg2"
control = true
device.profile = "simulator"
[channels.a.procedure]
repeat = 1000
steps = [
    "Charge at C/2 until 4.2 V", "Hold at 4.2 V until C/25", "Rest for 1 hour",
    "Discharge at C/2 until 3 V", "Rest for 1 hour",
]
"""


@pytest.mark.slow
def test_procedures_export_and_fit_recover_a_simulated_cell(tmp_path):
    config, exported, fitted = tmp_path / "rig.toml", tmp_path / "a.bdf.csv", tmp_path / "fitted.toml"
    config.write_text(IDENTIFICATION)
    kinds = set()

    async def characterise():
        def listen(_, payload):
            kinds.add(isinstance(payload, Event) and payload.kind)

        async with Rig(load_config(config), use_broker=False, listener=listen) as rig:
            while not kinds & {"procedure_done", "trip"}:
                await rig.wait(3600)

    run_in_virtual_time(characterise())
    assert "trip" not in kinds
    run("bms-daemon", "export", config, "--channel", "a", "--out", exported, check=True)
    run("bms-daemon", "fit", exported, "--out", fitted, check=True)
    log = read_log(exported)
    full = int(np.argmax((log.current_a > 0.5) & (log.voltage_v > 4))) - 1
    _, modelled_v = simulate(
        load_cell(fitted), log.time_s[full:], log.current_a[full:], log.temperature_c[full:], initial_soc=1.0
    )
    rmse_v = np.sqrt(np.mean((modelled_v - log.voltage_v[full:]) ** 2))
    print(f"\n{(log.time_s[-1] - log.time_s[0]) / 3600:.0f} h of procedures, recovered to {1000 * rmse_v:.2f} mV RMSE")
    assert rmse_v < 0.005


@pytest.mark.soak
@pytest.mark.slow
async def test_days_of_cycling_leave_memory_flat_and_soc_true(tmp_path, virtual_time, soak):
    setup = {
        "plant": {"initial_soc": 0.5, "capacity_factor": 0.97, "resistance_factor": 1.2, "self_heating": True},
        "sensors": {"current_offset_a": 0.01, "voltage_offset_v": 0.002},
    }
    plant = Plant(load_cell("lg-hg2"), Setup.model_validate(setup), asyncio.get_running_loop().time)
    data = tomllib.loads(CYCLING)
    days, data["channels"]["a"]["period_s"] = (30, 5) if soak else (9, 60)
    worst = {"error": 0.0, "step": 0}

    def listen(_, payload):
        if isinstance(payload, Record) and payload.time_s > DAY_S / 4:
            worst["error"] = max(worst["error"], abs(payload.soc - plant.truth().soc))
            worst["step"] = payload.step_index

    config = parse_config(data, tmp_path / "rig.toml")
    blocks = []
    async with Rig(config, use_broker=False, listener=listen, open_device=lambda *_: SimulatedDevice(plant)) as rig:
        for _ in range(6):
            await rig.wait(days / 6 * DAY_S)
            gc.collect()
            blocks.append(sys.getallocatedblocks())
    print(f"\n{worst['step'] // 5} cycles, worst SOC error {100 * worst['error']:.2f} points, blocks {blocks}")
    assert worst["step"] > 16 * days
    assert worst["error"] < 0.01
    assert blocks[-1] - blocks[0] < (
        20_000 if soak else 3000
    )  # one commit's records; a leak of one object a sample is more
