"""A small made-up test of a cell, to write out in any dialect and compare with what is read back."""

from datetime import datetime, timedelta

import numpy as np

from bms_daemon.logs import ReadOptions, read_log

START = datetime(2024, 3, 14, 23, 55)  # so that the test runs over midnight
STEP_CURRENTS_A = (0.0, 1.5, 0.0, -0.75, 0.0, 2.25, -2.25, 0.0)
ROWS_A_STEP = 12
PERIOD_S = 12.5

STEP = np.repeat(np.arange(len(STEP_CURRENTS_A)), ROWS_A_STEP)
TIME_S = PERIOD_S * np.arange(len(STEP))
CURRENT_A = np.array(STEP_CURRENTS_A)[STEP]
VOLTAGE_V = np.round(3.9 - 0.04 * CURRENT_A - 0.3 * np.cumsum(CURRENT_A) * PERIOD_S / 3600, 4)
TEMPERATURE_C = np.round(24.5 + TIME_S / 500, 2)
ROWS = np.arange(len(TIME_S))
OURS = {"time_s": TIME_S, "current_a": CURRENT_A, "voltage_v": VOLTAGE_V}
FOREIGN = {"Test Time (s)": TIME_S, "Current (A)": -CURRENT_A, "Voltage (V)": VOLTAGE_V}


def csv(columns):
    return "".join(",".join(map(str, row)) + "\n" for row in [columns, *zip(*columns.values(), strict=True)])


def clock(seconds, decimals=1):
    return f"{int(seconds // 3600):02}:{int(seconds % 3600 // 60):02}:{seconds % 60:0{3 + decimals}.{decimals}f}"


def fields():
    """For each row, what a dialect's template may name."""
    for row, (time_s, current_a, voltage_v) in enumerate(zip(TIME_S, CURRENT_A, VOLTAGE_V, strict=True)):
        step_s = time_s - max(STEP[row] * ROWS_A_STEP - 1, 0) * PERIOD_S
        moment = START + timedelta(seconds=time_s)
        yield {
            "n": row + 1,
            "step": STEP[row] + 1,
            "s": time_s,
            "ms": round(1000 * time_s),
            "min": time_s / 60,
            "h": time_s / 3600,
            "hms": clock(time_s),
            "step_s": step_s,
            "step_hms": clock(step_s, 3),
            "at": moment,
            "tenths": moment.microsecond // 100_000,
            "unix": 1.7e9 + time_s,
            "unix_ms": round(1.7e12 + 1000 * time_s),
            "serial": 45365.9 + time_s / 86400,
            "out": current_a,
            "out_ma": 1000 * current_a,
            "in": 0.0 - current_a,
            "in_ma": 0.0 - 1000 * current_a,
            "in_ua": 0.0 - 1e6 * current_a,
            "size": abs(current_a),
            "size_ma": 1000 * abs(current_a),
            "v": voltage_v,
            "mv": round(1000 * voltage_v, 1),
            "c": TEMPERATURE_C[row],
            "f": TEMPERATURE_C[row] * 1.8 + 32,
            "k": TEMPERATURE_C[row] + 273.15,
            "side": int(np.sign(current_a)),
        }


def table(headings, template, states=("R", "D", "C")):
    """`states` are the words for rest, discharge and charge."""
    return "".join([f"{headings}\n", *(template.format(**row, state=states[row["side"]]) + "\n" for row in fields())])


def plain():
    return table("time_s,current_a,voltage_v,temperature_c", "{s},{out},{v},{c}")


def with_row(text, number, row):
    """Replace a row, numbered as an editor does."""
    lines = text.split("\n")
    lines[number - 1] = row
    return "\n".join(lines)


def read_text(folder, content, **options):
    path = folder / "log.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_log(path, ReadOptions(**options))


def assert_is_the_test(log, has_temperature=True):
    np.testing.assert_allclose(log.time_s - log.time_s[0], TIME_S, rtol=0, atol=1e-5)
    np.testing.assert_allclose(log.current_a, CURRENT_A, rtol=0, atol=1e-12)
    np.testing.assert_allclose(log.voltage_v, VOLTAGE_V, rtol=0, atol=1e-12)
    if has_temperature:
        np.testing.assert_allclose(log.temperature_c, TEMPERATURE_C, rtol=0, atol=1e-9)
    else:
        assert log.temperature_c is None


def said(log):
    return "\n".join(log.notes)
