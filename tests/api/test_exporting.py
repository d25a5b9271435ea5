"""Records out to a file, and back in."""

import csv

import numpy as np
import polars as pl
import pytest

from bms_daemon.api import exporting
from bms_daemon.api.exporting import write_records
from bms_daemon.core.errors import RunError
from bms_daemon.core.records import Record
from bms_daemon.logs import read_log
from bms_drivers import InputError
from support.log_files import CURRENT_A, TIME_S, VOLTAGE_V, fields

NAMES = ["out.csv", "out.bdf.csv", "out.parquet"]
ESTIMATE = {"soc": 0.5, "soc_sigma": 0.01, "innovation_v": None, "innovation_sigma_v": None, "nis": None}


def records(cells=1, step='Discharge at 1C, "gently"'):
    """Of a simulation that runs a thousand times faster than the wall clock, and restarts once."""
    return [
        Record(
            boot="1e5" if row["n"] <= 40 else "b2",
            seq=row["n"],
            time_unix_s=1.7e9 + row["s"] / 1000,
            time_s=row["s"] / 3,
            current_a=row["out"] / 7,
            voltage_v=cells * row["v"],
            temperature_c=None,
            cell_voltage_v=[row["v"]] * cells if cells > 1 else None,
            cell_soc=[0.5] * cells if cells > 1 else None,
            step=step,
            **ESTIMATE,
        ).model_dump()
        for row in fields()
    ]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("cells", [1, 3])
def test_what_is_written_reads_back_exactly(tmp_path, monkeypatch, name, cells):
    monkeypatch.setattr(exporting, "ROW_GROUP_VALUES", 200)
    rows = records(cells)
    assert write_records(tmp_path / name, (rows[at : at + 7] for at in range(0, len(rows), 7)), cells) == len(rows)
    log = read_log(tmp_path / name)
    assert log.time_s.tolist() == (TIME_S / 3).tolist()
    assert log.current_a.tolist() == (CURRENT_A / 7).tolist()
    assert log.voltage_v.tolist() == (cells * VOLTAGE_V).tolist()
    assert (log.temperature_c, log.soc_ref, log.gap_rows) == (None, None, (40,))
    assert log.cell_voltage_v is None if cells == 1 else np.array_equal(log.cell_voltage_v.T, [VOLTAGE_V] * cells)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_every_field_of_a_record_is_written(tmp_path):
    write_records(tmp_path / "out.parquet", [records(2)], 2)
    arrays = {"cell1_v", "cell2_v", "cell1_soc", "cell2_soc"}
    expected = set(Record.model_fields) - {"schema_version", "cell_voltage_v", "cell_soc"}
    assert set(pl.read_parquet(tmp_path / "out.parquet").columns) == expected | arrays | {"trip", "step_end"}


def test_battery_data_format_counts_charge_as_positive(tmp_path):
    write_records(tmp_path / "out.bdf.csv", [records()], 1)
    table = pl.read_csv(tmp_path / "out.bdf.csv")
    assert table.columns[:4] == ["Test Time / s", "Voltage / V", "Current / A", "Unix Time / s"]
    assert table["Current / A"].to_list() == (-CURRENT_A / 7).tolist()


@pytest.mark.parametrize("step", ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t1"])
def test_text_is_never_a_formula(tmp_path, step):
    write_records(tmp_path / "out.csv", [records(step=step)], 1)
    with (tmp_path / "out.csv").open(newline="") as file:
        assert {row["step"] for row in csv.DictReader(file)} == {f"'{step}"}


@pytest.mark.parametrize("name", NAMES)
def test_no_records_still_give_headings(tmp_path, name):
    assert write_records(tmp_path / name, [], 1) == 0
    assert "soc" in (pl.read_parquet if name.endswith("parquet") else pl.read_csv)(tmp_path / name).columns


@pytest.mark.parametrize("name", NAMES)
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, name):
    def batches():
        yield records()
        raise OSError(28, "No space left on device")

    (tmp_path / name).write_text("old")
    with pytest.raises(RunError, match="No space left"):
        write_records(tmp_path / name, batches(), 1)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.parquet"):
        write_records(tmp_path / "out.xlsx", [], 1)
