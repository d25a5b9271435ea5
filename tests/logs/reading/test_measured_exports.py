"""Real exports, against values picked out by position with the standard library."""

import csv

import numpy as np
import pytest

from bms_daemon.logs import read_log


def seconds(text):
    hours, minutes, rest = map(float, text.split(":"))
    return 3600 * hours + 60 * minutes + rest


# Rows of data, the first one's line, separator, then the positions of time, current, voltage and temperature,
# and what makes seconds of the time and discharge-positive amperes of the current.
EXPORTS = {
    "arbin_mits_pro.csv": (13, 2, ",", (2, 9, 10, 23), float, -1),
    "arbin_no_units.csv": (287, 2, ",", (1, 6, 7, 14), float, -1),
    "basytec.txt": (74, 14, "\t", (0, 8, 7, 22), float, -1),
    "biologic_btlab.txt": (1397, 104, "\t", (2, 4, 3, 15), float, -1e-3),
    "bitrode_leaf_module_6s.csv": (2209, 19, ",", (0, 7, 8, 26), float, -1),
    "digatron_lg_hg2_25C_C20.csv": (2423, 31, ",", (3, 9, 8, 10), seconds, -1),
    "maccor_beep.052": (333, 3, "\t", (3, 7, 8, None), float, -1),
    "maccor_pyprobe.csv": (15, 4, ",", (3, 7, 8, 10), float, -1),
    "neware_flat.csv": (2999, 2, ",", (5, 6, 7, None), seconds, -1),
    "neware_three_level.csv": (2964, 5, ",", (4, 5, 6, 12), seconds, -1),
    "novonix.csv": (207, 22, ",", (3, 5, 6, 8), lambda text: 3600 * float(text), -1),
    "sintef_neware_c30.bdf.csv": (2999, 2, ",", (0, 2, 1, None), float, -1),
    "sintef_neware_time_bug.bdf.csv": (13086, 2, ",", (0, 2, 1, 6), float, -1),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_export_has_the_right_rows_times_units_and_sign(data_dir, name):
    count, first_line, separator, (time, current, voltage, temperature), to_seconds, to_amperes = EXPORTS[name]
    path = data_dir / "exports" / name
    lines = path.read_bytes().decode("latin-1").split("\n")[first_line - 1 :]
    rows = [row for row in csv.reader(lines, delimiter=separator) if len(row) > voltage]
    if "three_level" in name:
        rows = [row for row in rows if row[:2] == ["", ""]]
    time_s = [to_seconds(row[time]) for row in rows]

    log = read_log(path)

    assert len(log.time_s) == len(rows) == count
    np.testing.assert_allclose(log.time_s, np.maximum.accumulate(time_s), rtol=1e-14)
    np.testing.assert_allclose(log.current_a, [to_amperes * float(row[current]) for row in rows], rtol=1e-14)
    assert log.voltage_v.tolist() == [float(row[voltage]) for row in rows]
    if temperature is None:
        assert log.temperature_c is None
    else:
        assert log.temperature_c.tolist() == [float(row[temperature]) for row in rows]
    # Physics, as a check on the table above: the voltage falls under discharge and rises under charge.
    assert np.sign(log.current_a[1:]) @ np.diff(log.voltage_v) < 0
    assert any("is positive on charge" in note for note in log.notes)


def test_zeroed_time_stamps_are_repaired_with_a_warning(data_dir):
    log = read_log(data_dir / "exports/sintef_neware_time_bug.bdf.csv")
    assert any("drops to zero at 19 rows, from row 724" in note for note in log.notes)


def test_a_modules_export_has_its_six_cells(data_dir):
    log = read_log(data_dir / "exports/bitrode_leaf_module_6s.csv")
    assert log.cell_voltage_v.shape == (2209, 6)
    assert log.cell_voltage_v[-1].argmin() == 0
    np.testing.assert_allclose(log.cell_voltage_v.sum(axis=1), log.voltage_v, atol=0.5)


def test_newares_binary_file_is_read_through_its_library(data_dir):
    fastnda = pytest.importorskip("fastnda")
    path = data_dir / "exports/neware.ndax"
    expected = fastnda.read(path, columns="bdf")
    log = read_log(path)
    assert len(log.time_s) == 67
    np.testing.assert_allclose(log.time_s, expected["test_time_second"])
    np.testing.assert_allclose(log.voltage_v, expected["voltage_volt"])
    np.testing.assert_allclose(log.current_a, -expected["current_ampere"])


@pytest.mark.parametrize(
    "name", ["lg-hg2/fit/25C_C20", "lg-hg2/fit/n20C_HPPC", "a123-lfp/fit/25C_OCV_charge", "leaf/module_25C_CC_2C"]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_voltage_alone_settles_the_sign_of_measured_logs(data_dir, tmp_path, name, sign):
    log = read_log(data_dir / f"{name}.csv.gz")
    path = tmp_path / "foreign.csv"
    columns = np.column_stack([log.time_s, sign * log.current_a, log.voltage_v])
    np.savetxt(path, columns, fmt="%.6f", delimiter=",", header="Time (s),Current (A),Voltage (V)", comments="")
    np.testing.assert_allclose(read_log(path).current_a, log.current_a, atol=1e-6)
