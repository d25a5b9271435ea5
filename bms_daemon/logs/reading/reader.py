"""From a file to a `Log`: its table, the table's samples, and then each quantity in our units and sign."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.log import Floats, Log
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.quality import with_quality
from bms_daemon.logs.reading.columns.layout import COUNTERS, Column, listed
from bms_daemon.logs.reading.columns.request import ColumnRequest
from bms_daemon.logs.reading.columns.vocabulary import MAY_BE_TEMPERATURE
from bms_daemon.logs.reading.files import open_tables
from bms_daemon.logs.reading.times.timeline import build_time
from bms_daemon.logs.reading.values import sensors
from bms_daemon.logs.reading.values.current import counters_ah, current_in_amperes
from bms_daemon.logs.reading.values.polls import signed_as_current
from bms_daemon.logs.reading.values.samples import Samples, collect
from bms_daemon.logs.reading.values.screening import screen
from bms_daemon.logs.reading.values.sign import discharge_positive
from bms_daemon.logs.reading.values.temperature import temperature


def read(path: Path, options: ReadOptions, *, needs_voltage: bool, needs_labels: bool = False) -> Log:
    request = ColumnRequest(options, needs_voltage, needs_labels)
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # absurd numbers are screened out after the sums
            return _interpret(path.name, collect(open_tables(path, request), options), request)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except UnicodeError as error:
        raise InputError(f"{path}: {error}. Give another {option('encoding')}, or none.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Check the path and its permissions.") from None


def _interpret(name: str, samples: Samples, request: ColumnRequest) -> Log:
    time_column = screen(samples, request.options)
    # A profile would hold its current throughout a pause.
    time_s = build_time(samples, time_column, request.options, adds_pauses=request.needs_voltage)
    voltage_v, cell_voltage_v = sensors.voltages(samples)
    if request.needs_voltage and np.isnan(voltage_v).all():
        raise InputError(
            f"has no voltage in any row. Give its column with {option('columns', {'voltage': 'HEADING'})}."
        )
    current_a = current_in_amperes(samples, time_s, request.options)
    own = samples.polls.of_rows(samples.rows)
    is_unpaired = own.get("is_unpaired")
    paired_v = voltage_v if is_unpaired is None else np.where(is_unpaired, np.nan, voltage_v)
    as_written_a = current_a
    current_a = discharge_positive(samples, time_s, current_a, paired_v, request.options.current_sign)
    own = signed_as_current(own, samples.layout, is_reversed=bool(as_written_a @ current_a < 0))
    probe, temperature_c = temperature(samples)
    soc_ref = sensors.soc_reference(samples)
    gap_rows = (*_restarts(samples), *samples.pause_rows)
    _note_unused(samples, probe, request.options)
    notes = tuple(
        dict.fromkeys([*_choices(samples, time_column, probe, cell_voltage_v), *samples.account(), *samples.notes])
    )
    log = Log(name, time_s, current_a, voltage_v, temperature_c, soc_ref, cell_voltage_v, notes, gap_rows)
    layout = samples.layout
    is_instantaneous = not (layout.of("boot") or layout.is_held or layout.lead.quantity in ("dq", *COUNTERS))
    step_time_s = next((samples.values[c] for c in samples.layout.of("step_time") if c != time_column), None)
    log = replace(log, is_instantaneous=is_instantaneous, step_time_s=step_time_s, cycler=samples.layout.cycler, **own)
    if request.needs_labels:
        log = replace(log, labels=samples.labels.of_rows(samples.rows), counters_ah=counters_ah(samples))
    step_numbers = next((samples.values[column] for column in samples.layout.of("step")), None)
    return with_quality(log, step_numbers) if request.needs_voltage else log


def _restarts(samples: Samples) -> tuple[int, ...]:
    """The rows at which a daemon's export moves on to another boot."""
    boots = [samples.values[column] for column in samples.layout.of("boot")]
    return tuple((np.flatnonzero(np.diff(boots[0])) + 1).tolist()) if boots else ()


def _choices(samples: Samples, time: Column, probe: Column | None, cell_voltage_v: Floats | None) -> list[str]:
    """Say which columns were read, unless they have our own names."""
    layout = samples.layout
    chosen = {"time_s": time, "temperature_c": probe}
    chosen["current_a"] = next(iter(layout.of("current") or layout.of("dq")), None)
    chosen["voltage_v"] = next(iter(layout.of("voltage")), None)
    columns = [chosen[name] for name in ("time_s", "current_a", "voltage_v", "temperature_c")]
    notes = []
    if any(column and column.heading.casefold() != name for name, column in chosen.items()):
        cells = "" if cell_voltage_v is None else f" and {cell_voltage_v.shape[1]} cell voltages"
        kind = f"Read as {layout.cycler}, from" if layout.cycler else "Read from"
        notes.append(f"{kind} the columns {', '.join(str(column) for column in columns if column)}{cells}.")
    if len(samples.sheets) > 1:
        notes.append(f"Joined the sheets {', '.join(map(repr, samples.sheets.values()))}.")
    return notes


def _note_unused(samples: Samples, probe: Column | None, options: ReadOptions) -> None:
    """So that no column is lost to a heading that we do not know."""
    layout = samples.layout
    if layout.of("boot"):  # a daemon's export, whose other columns are its own estimates
        return
    spoken_of = " ".join(samples.notes)
    probes = [c.heading for c in layout.of("temperature") if c != probe and np.isfinite(samples.values[c]).any()]
    others = [*layout.unread, *(column.heading for column in samples.unused)]
    others.sort(key=lambda heading: not re.search(MAY_BE_TEMPERATURE, heading.casefold()))
    if "temperature" in options.columns:
        others = [heading for heading in others if not re.search(MAY_BE_TEMPERATURE, heading.casefold())]
    if headings := [heading for heading in dict.fromkeys([*probes, *others]) if f"'{heading}'" not in spoken_of]:
        samples.notes.append(
            f"Passed over {listed(headings)}. "
            f"To use one, give {option('columns', {'QUANTITY': 'HEADING'})}, such as temperature or clock."
        )
