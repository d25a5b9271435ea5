import gzip
import json

import polars as pl
import pytest

from support import free_port, is_listening, run, started, wait_until

CONFIG = """rig = "bench1"
[mqtt]
port = {broker_port}
[channels.cell1]
cell = "lg-hg2"
period_s = 0.001
initial_soc = 0.8
initial_soc_sigma = 0.3
device = {{ profile = "sim-modbus", port = "tcp://127.0.0.1:{device_port}", timeout_s = 10 }}
"""


@pytest.mark.soak
@pytest.mark.slow
def test_a_served_drive_cycle_arrives_whole_with_the_soc_of_replay(tmp_path, data_dir, mosquitto, soak):
    with gzip.open(data_dir / "lg-hg2/check/25C_US06.csv.gz") as file:
        log = pl.read_csv(file.read(), infer_schema_length=None, n_rows=None if soak else 4000)
    log = log.unique(maintain_order=True)  # a row that repeats to the last digit cannot be told from a second poll
    log.write_csv(tmp_path / "us06.csv")
    device_port, received = free_port(), tmp_path / "received"
    (tmp_path / "rig.toml").write_text(CONFIG.format(broker_port=mosquitto.port, device_port=device_port))
    subscription = ["-p", mosquitto.port, "-q", 1, "-t", "bms/bench1/cell1/state", "-C", len(log)]
    with (
        received.open("w") as output,
        started("mosquitto_sub", "-h", "127.0.0.1", *subscription, stdout=output) as subscriber,
        started("bms-sim", "serve", "--profile", "sim-modbus", "--log", tmp_path / "us06.csv", "--tcp", device_port),
    ):
        wait_until(lambda: is_listening(device_port), 60)
        with started("bms-daemon", "run", tmp_path / "rig.toml"):
            subscriber.wait(200)
    live = pl.DataFrame([json.loads(line) for line in received.read_text().splitlines()], infer_schema_length=None)

    start = ["--initial-soc", 0.8, "--initial-soc-sigma", 0.3]
    run(
        "bms-daemon",
        "replay",
        tmp_path / "us06.csv",
        "--cell",
        "lg-hg2",
        *start,
        "--out-dir",
        tmp_path / "out",
        check=True,
    )
    replayed = pl.read_csv(tmp_path / "out/us06.csv", infer_schema_length=None)
    print(f"\n{len(live)} records, largest SOC difference {(live['soc'] - replayed['soc']).abs().max():.1e}")
    assert live["seq"].to_list() == list(range(len(log)))
    for column in ("time_s", "current_a", "voltage_v", "soc"):
        assert (live[column] - replayed[column]).abs().max() < 1e-6
    assert live["soc"][-1] == pytest.approx(log["soc_ref"][-1], abs=0.015)
