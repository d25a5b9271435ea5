"""The moments that choose from a journal. This module imports nothing heavy."""

import math
from contextlib import suppress
from datetime import date, datetime
from numbers import Real

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option

TIME_HELP = "Unix seconds, or a time such as 2026-03-01T14:30 (local unless it has a zone)."

Time = float | str | date | None


def span_unix_s(since: Time, until: Time) -> tuple[float, float]:
    since_unix_s = -math.inf if since is None else _unix_s("since", since)
    until_unix_s = math.inf if until is None else _unix_s("until", until)
    if since_unix_s > until_unix_s:
        raise InputError(f"{option('since')} is later than {option('until')}. Swap them.")
    return since_unix_s, until_unix_s


def _unix_s(argument: str, moment: object) -> float:
    if isinstance(moment, Real) and not math.isnan(moment):
        return float(moment)
    text = moment.isoformat() if isinstance(moment, date) else str(moment)
    with suppress(ValueError, OverflowError):
        # Eight digits alone are a date, such as 20260301.
        is_number = text.replace(".", "", 1).isdecimal() and len(text) != 8
        return float(text) if is_number else datetime.fromisoformat(text).timestamp()
    raise InputError(f"{option(argument, moment)}: this is not a time. Give {TIME_HELP}")
