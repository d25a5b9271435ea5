"""Temperatures that a workbook keeps on sheets of their own, matched to the log's rows."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bms_daemon.logs.reading.columns.headings import recognise, tidy
from bms_daemon.logs.reading.columns.layout import Rows
from bms_daemon.logs.reading.columns.vocabulary import MAY_BE_TEMPERATURE, RECORD_NUMBER

HEADING_ROWS = 20


@dataclass(frozen=True)
class ProbeSheet:
    index: int  # of the row of headings
    headings: tuple[str, ...]
    probes: tuple[int, ...]  # the positions of those that are recognised


def find_probe_sheets(sheets: Mapping[str, Rows]) -> dict[str, ProbeSheet]:
    """Those with a heading like a temperature's above a column of numbers."""
    found = {}
    for name, rows in sheets.items():
        for index, row in enumerate(rows[:HEADING_ROWS]):
            headings = tuple(map(tidy, row))
            filled = [at for at in range(len(row)) if _starts_numbers([below[at] for below in rows[index + 1 :][:3]])]
            probes = tuple(at for at in filled if _quantity(headings[at]) == "temperature")
            if probes or any(re.search(MAY_BE_TEMPERATURE, headings[at].casefold()) for at in filled):
                found[name] = ProbeSheet(index, headings, probes)
                break
    return found


def shared_column(log_headings: Sequence[str], sheet: ProbeSheet) -> tuple[int, int] | None:
    """The positions, in the log and on the sheet, of the record number or else of a time that both have."""
    ours = [tidy(heading).casefold() for heading in log_headings]
    shared = [(ours.index(text.casefold()), at) for at, text in enumerate(sheet.headings) if text.casefold() in ours]
    keys = [pair for pair in shared if re.fullmatch(RECORD_NUMBER, ours[pair[0]])]
    for quantity in ("clock", "time"):
        keys += [pair for pair in shared if _quantity(sheet.headings[pair[1]]) == quantity]
    return keys[0] if keys else None


def _starts_numbers(fields: Sequence[str]) -> bool:
    return len(fields) > 1 and all(re.match(r"\s*[-+]?\d", text) for text in fields[:2])


def _quantity(heading: str) -> str | None:
    return meaning.quantity if (meaning := recognise(heading)) else None
