"""One note for the columns that were not used, so that none is lost to a heading that we do not know."""

import re

import numpy as np

from bms_daemon.core.wording import option
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns.layout import Column, listed
from bms_daemon.logs.reading.columns.vocabulary import MAY_BE_TEMPERATURE
from bms_daemon.logs.reading.values.samples import Samples


def note_unused(samples: Samples, probe: Column | None, options: ReadOptions) -> None:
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
