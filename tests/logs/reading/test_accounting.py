"""Every row that is not wholly empty is a heading, a sample, or counted in one note."""

import random
import re

import pytest
import xlsxwriter

from bms_daemon.logs import read_log
from support.log_files import fields, plain, read_text, said

HEADINGS = ["time_s", "current_a", "voltage_v", "remark"]
EMPTY = ([], ["", "", "", ""])
ODD = (
    ["# paused"], ["Total", 1, 2, 3], ["", "", "", "door opened"], HEADINGS, ["s", "A", "V", ""], [5, "", "", ""],
    ["", 1.5, 3.7, ""], [7, "oops", 3.7, ""], ["nan", "nan", "nan", ""], ["Exported by cycler 3"],
)  # fmt: skip


def count_left_out(log):
    (note,) = [note for note in log.notes if note.startswith("Left out")] or [""]
    return sum(int(count or 1) for count in re.findall(r"(?:Left out|;) (?:(\d+) rows|row \d+)", note))


@pytest.mark.parametrize("seed", range(40))
def test_samples_and_rows_left_out_add_up(tmp_path, seed):
    draw = random.Random(seed)
    body = [[row["s"], row["out"], row["v"], "ok"] for row in fields()]
    samples = len(body)
    for row in draw.choices(ODD + EMPTY, k=draw.randrange(12)):
        body.insert(draw.randint(1, len(body)), row)
    above = draw.choices([["Cell 7"], [-1, 0, 3.9, "ok"], *EMPTY], k=draw.randrange(5))
    rows = [*above, HEADINGS, *body]
    path = tmp_path / "log"
    if seed % 4:
        separator = draw.choice(",;\t")
        path.write_text("\n".join(separator.join(map(str, row)) for row in rows) + draw.choice(["", "\n"]))
    else:
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    log = read_log(path, skip_bad_rows=True)
    assert len(log.time_s) == samples
    assert count_left_out(log) == sum(row not in EMPTY for row in rows) - 1 - samples


def test_samples_above_the_headings_are_pointed_out(tmp_path):
    headings, *rows = plain().splitlines()
    log = read_text(tmp_path, "\n".join([*rows[:30], headings, *rows[30:]]))
    assert "Left out 30 rows, from row 1, above the headings, though like samples" in said(log)
