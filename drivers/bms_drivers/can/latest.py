"""The latest value of each signal, for as long as it keeps coming. No I/O: frames and the time are passed in."""

import math
from collections import defaultdict
from collections.abc import Sequence

from bms_drivers.can.dbc import FrameId, Page, Signal
from bms_drivers.can.taps import Tap
from bms_drivers.device import PLAUSIBLE_TEMPERATURES_C, Reading

MISSED_CYCLES = 3  # after which a signal has stopped
SHORTEST_LIFE_S = 0.5  # USB adapters and a busy host deliver frames in bursts
DEFAULT_LIFE_S = 3.0  # until a signal has shown its cycle
NEVER_REPEATED = ("current_a", "time_s")  # either would count the same charge twice


class Slot:
    """One value, and when it came. With no `max_age_s`, it lasts for three of its own longest cycles."""

    def __init__(self, signal: Signal, max_age_s: float | None) -> None:
        self.signal = signal
        self.value: float | None = None
        self.is_new = False
        self.longest_life_s = max_age_s or max(DEFAULT_LIFE_S, MISSED_CYCLES * signal.cycle_s)
        self._is_fixed = max_age_s is not None
        self._cycle_s = 0.0
        self._heard_s = self._expires_s = -math.inf

    def put(self, value: float | None, now_s: float) -> None:
        if (gap_s := now_s - self._heard_s) <= self.longest_life_s:  # a longer one was an outage
            self._cycle_s = max(self._cycle_s, gap_s)
        life_s = self.longest_life_s
        if self._cycle_s and not self._is_fixed:
            life_s = min(max(MISSED_CYCLES * self._cycle_s, SHORTEST_LIFE_S), life_s)
        self.value, self.is_new, self._heard_s, self._expires_s = value, True, now_s, now_s + life_s

    def forget(self) -> None:
        self._heard_s = self._expires_s = -math.inf

    def is_alive(self, now_s: float) -> bool:
        return now_s <= self._expires_s

    def has_news(self, now_s: float) -> bool:
        return self.is_new and now_s <= self._expires_s


class Latest:
    def __init__(self, taps: Sequence[Tap], sign: float, max_age_s: float | None) -> None:
        self.slots = {tap: Slot(tap.signal, tap.source.max_age_s or max_age_s) for tap in taps}
        self.pace = [slot for tap, slot in self.slots.items() if tap.field == taps[0].field]
        # A SOC that keeps coming is no sign that the measurements do, unless it is all that the device gives.
        self.measured = [slot for tap, slot in self.slots.items() if tap.field != "reported_soc"] or self.pace
        self._sign = sign
        self._flags = {flag: Slot(flag, tap.source.max_age_s or max_age_s) for tap in taps for flag, _ in tap.flags}
        self._pages: dict[FrameId, dict[Page, tuple[list[Slot], list[Tap]]]] = defaultdict(dict)
        for flag, slot in self._flags.items():
            self._pages[flag.frame_id].setdefault(flag.page, ([], []))[0].append(slot)
        for tap in taps:
            self._pages[tap.signal.frame_id].setdefault(tap.page, ([], []))[1].append(tap)
        self.frame_ids = frozenset(self._pages)

    def hear(self, frame_id: FrameId, data: bytes, now_s: float) -> None:
        pages = self._pages.get(frame_id, {})
        multiplexers = {multiplexer for page in pages for multiplexer, _ in page}
        shown = {multiplexer: multiplexer.raw(data) for multiplexer in multiplexers}
        present = [parts for page, parts in pages.items() if all(shown[each] in values for each, values in page)]
        for flags, _ in present:
            for slot in flags:
                slot.put(slot.signal.raw(data), now_s)
        for _, taps in present:
            for tap in taps:
                raw = tap.signal.raw(data)
                self.slots[tap].put(None if raw is None or not self._is_valid(tap, now_s) else tap.value(raw), now_s)

    def forget(self) -> None:
        for slot in (*self.slots.values(), *self._flags.values()):
            slot.forget()

    def take(self, now_s: float) -> Reading:
        values: dict[str, list[float | None]] = defaultdict(list)
        for tap, slot in self.slots.items():
            stands = slot.has_news(now_s) if tap.field in NEVER_REPEATED else slot.is_alive(now_s)
            values[tap.field].append(slot.value if stands and self._is_valid(tap, now_s, elsewhere=True) else None)
            slot.is_new = False
        current_a, voltage_v, time_s = (next(iter(values[name]), None) for name in ("current_a", "voltage_v", "time_s"))
        cells_v = tuple(values["cell_voltage_v"])
        if not values["voltage_v"] and cells_v and None not in cells_v:
            voltage_v = round(math.fsum(filter(None, cells_v)), 9)
        low_c, high_c = PLAUSIBLE_TEMPERATURES_C
        known_c = sorted({value for value in values["temperature_c"] if value is not None})
        probes_c = [value for value in known_c if low_c <= value <= high_c] or known_c[-1:]  # a wrong scale must show
        return Reading(
            current_a=None if current_a is None else self._sign * current_a + 0.0,
            voltage_v=voltage_v,
            temperature_c=probes_c[-1] if probes_c else None,
            time_s=time_s,
            cell_voltage_v=cells_v,
            coldest_c=probes_c[0] if len(probes_c) > 1 else None,
            reported_soc=next(iter(values["reported_soc"]), None),
        )

    def _is_valid(self, tap: Tap, now_s: float, elsewhere: bool = False) -> bool:
        """A flag in the value's own message judges it as it comes. One `elsewhere` judges it as it is taken."""
        return all(
            self._flags[flag].is_alive(now_s) and self._flags[flag].value == raw
            for flag, raw in tap.flags
            if (flag.frame_id != tap.signal.frame_id) == elsewhere
        )
