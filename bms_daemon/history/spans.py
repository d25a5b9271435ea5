"""A channel's samples of any span of time, out of a journal: all of them, or else the extremes of each pixel.

A journal has no index on time. So the times of each stretch of ids are noted once, and what has been read of a stretch
is kept, a little finer than it was wanted. A call works for a moment only, and the next call goes on from there.
"""

import math
import time
from collections import OrderedDict
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from bms_daemon.history.intake import FIELDS, MAX_MAGNITUDE, Intake
from bms_daemon.history.samples import COLUMNS, GAP, TICKS_PER_S, TIME, Samples, around, between, envelope
from bms_daemon.journal.stretches import Stretches

WORK_S = 0.15  # of one call
FINER_POWERS = 3  # a stretch is kept in intervals an eighth as long as wanted, so a small zoom reads nothing again
MAX_KEPT_BYTES = 128 * 2**20
PIECE_BYTES = 1000  # besides its arrays
JOINT_ROWS = 8  # so many at each end of a stretch are judged for gaps with those of the next

COUNT = len(COLUMNS)  # a further column here: how many samples a row stands for
_TIME = FIELDS.index("time_unix_s")  # in a row as it is read


@dataclass(frozen=True)
class Span:
    samples: Samples  # with the one before the span and the one after it
    count: int  # of those that the journal has in it
    is_whole: bool = True  # none of those is left out
    done_share: float = 1.0  # below 1 there is more to read: ask again
    is_open: bool = True  # the journal has not got past its end


@dataclass(frozen=True)
class _Piece:
    """One channel's part of a stretch."""

    inner: Samples  # all but the rows at its joints
    ends: Samples  # those rows as they were read, each followed or preceded by as many again
    is_joint: np.typing.NDArray[np.bool_]  # of each of the ends

    @property
    def size_bytes(self) -> int:
        return self.inner.nbytes + self.ends.nbytes + PIECE_BYTES


class SpanReader:
    def __init__(self) -> None:
        self._last_seen: tuple[int, object] = (0, None)
        self._extents: dict[int, dict[range, tuple[float, float] | None]] = {}  # by a stretch's first id
        self._pieces: OrderedDict[tuple[str, range], dict[int, _Piece]] = OrderedDict()  # each by its intervals' power
        self._kept_bytes = 0

    def read(
        self, journal: Stretches, channel: str, ids: range, from_unix_s: float, to_unix_s: float, pixels: int
    ) -> Span:
        """Either time may be infinite. `pixels` is how many the chart is wide."""
        deadline_s = time.monotonic() + WORK_S
        self._forget_another(journal)
        span = self._read(journal, channel, ids, (from_unix_s, to_unix_s), pixels, deadline_s)
        if span.done_share < 1 or span.is_whole:
            return span
        times = between(span.samples, from_unix_s, to_unix_s)[:, TIME]
        # The channel's samples may fill only a part of the span, and a chart then spreads that over all its pixels.
        return self._read(journal, channel, ids, (from_unix_s, to_unix_s), pixels, deadline_s, times[-1] - times[0])

    def _read(
        self,
        journal: Stretches,
        channel: str,
        ids: range,
        times: tuple[float, float],
        pixels: int,
        deadline_s: float,
        filled_s: float = math.inf,
    ) -> Span:
        (from_unix_s, to_unix_s), nothing = times, np.empty((0, COUNT))
        stretches, extents = journal.within(ids), []
        for stretch in stretches:
            is_news = stretch not in self._extents.get(stretch.start, ())
            extents.append(self._extent(journal, stretch))
            if is_news and time.monotonic() > deadline_s and len(extents) < len(stretches) - 1:
                return Span(nothing, 0, done_share=0.5 * len(extents) / len(stretches))
        first_s, last_s = np.array([each or (math.inf, -math.inf) for each in extents]).reshape(-1, 2).T
        if not any(extents):
            return Span(nothing, 0)
        shown_s = min(to_unix_s, last_s.max()) - max(from_unix_s, first_s.min())
        power = max(int(min(max(shown_s, 0), filled_s, MAX_MAGNITUDE) * TICKS_PER_S / pixels).bit_length() - 1, 0)
        # With their neighbours, which hold the samples that a line runs on to.
        is_wanted = np.convolve((last_s >= from_unix_s) & (first_s <= to_unix_s), [1, 1, 1])[1:-1] > 0
        wanted, pieces = np.flatnonzero(is_wanted), []
        for place in wanted:
            is_news = power not in self._pieces.get((channel, stretches[place]), ())
            pieces.append(self._piece(journal, channel, stretches[place], power))
            if is_news and time.monotonic() > deadline_s and len(pieces) < len(wanted) - 1:
                break
        while self._kept_bytes > MAX_KEPT_BYTES and len(self._pieces) > len(pieces):  # or this span would never end
            self._kept_bytes -= sum(each.size_bytes for each in self._pieces.popitem(last=False)[1].values())
        samples = around(_joined(pieces, wanted[: len(pieces)]), from_unix_s, to_unix_s)
        is_inside = (samples[:, TIME] >= from_unix_s) & (samples[:, TIME] <= to_unix_s)
        before, after = samples[samples[:, TIME] < from_unix_s], samples[samples[:, TIME] > to_unix_s]
        inside = _thinned(samples[is_inside], power)
        return Span(
            np.concatenate([before, inside, after])[:, :COUNT],
            int(inside[:, COUNT].sum()),
            bool((inside[:, COUNT] == 1).all()),
            0.5 + 0.5 * len(pieces) / len(wanted) if len(wanted) else 1.0,
            ids.stop > journal.ids.stop and not len(after),
        )

    def _forget_another(self, journal: Stretches) -> None:
        record_id, identity = self._last_seen
        if journal.identity(record_id) != identity:
            self._extents, self._pieces, self._kept_bytes = {}, OrderedDict(), 0
        self._last_seen = journal.ids.stop - 1, journal.identity(journal.ids.stop - 1)

    def _extent(self, journal: Stretches, stretch: range) -> tuple[float, float] | None:
        known = self._extents.setdefault(stretch.start, {})
        if stretch not in known:
            # One that is still growing would otherwise leave an entry at each length.
            self._extents[stretch.start] = known = dict(list(known.items())[-1:])
            known[stretch] = journal.extent_unix_s(stretch)
        return known[stretch]

    def _piece(self, journal: Stretches, channel: str, stretch: range, power: int) -> _Piece:
        levels = self._pieces.setdefault((channel, stretch), {})
        self._pieces.move_to_end((channel, stretch))
        if power in levels:
            return levels[power]
        if finer := [each for each in levels if each < power]:
            source = levels[max(finer)]
        else:
            source = _read_piece(journal, channel, stretch)
            self._keep(levels, max(power - FINER_POWERS, 0), source)
        return self._keep(levels, power, source)

    def _keep(self, levels: dict[int, _Piece], power: int, source: _Piece) -> _Piece:
        if power not in levels:
            levels[power] = replace(source, inner=_thinned(source.inner, power))
            self._kept_bytes += levels[power].size_bytes
        return levels[power]


def _read_piece(journal: Stretches, channel: str, stretch: range) -> _Piece:
    rows = np.fromiter(chain.from_iterable(journal.numbers(stretch, channel, FIELDS)), float).reshape(-1, len(FIELDS))
    rows = rows[np.abs(rows[:, _TIME]) < MAX_MAGNITUDE / 10]
    from_an_end = np.minimum(np.arange(len(rows)), np.arange(len(rows))[::-1])
    is_end = from_an_end < 2 * JOINT_ROWS
    return _Piece(_in_order(_judged(rows)[from_an_end >= JOINT_ROWS]), rows[is_end], from_an_end[is_end] < JOINT_ROWS)


def _joined(pieces: list[_Piece], places: np.typing.NDArray[np.intp]) -> Samples:
    parts = [np.empty((0, COUNT + 1)), *(each.inner for each in pieces)]
    for run in np.split(np.arange(len(pieces)), np.flatnonzero(np.diff(places) > 1) + 1) if pieces else ():
        ends = _judged(np.concatenate([pieces[each].ends for each in run]))
        parts.append(ends[np.concatenate([pieces[each].is_joint for each in run])])
    return _in_order(np.concatenate(parts))


def _judged(rows: Samples) -> Samples:
    """Samples with their gaps marked, in the order in which they were written."""
    if not len(rows):
        return np.empty((0, COUNT + 1))
    # An intake sorts by time and drops repeats. On a clock that always rises, it leaves each row in its place.
    steps_s = np.diff(rows[:, _TIME], prepend=rows[0, _TIME])
    packed = np.column_stack([rows, np.full((len(rows), 2), math.nan)])
    packed[:, _TIME] = np.cumsum(steps_s.clip(1 / TICKS_PER_S, MAX_MAGNITUDE / 1000))
    samples = Intake().unpack(bytearray(packed.data))
    samples[:, TIME] = rows[:, _TIME]
    samples[steps_s < 0, GAP] = MAX_MAGNITUDE  # the clock was set back, so this follows on from nothing
    return np.column_stack([samples, np.ones(len(rows))])


def _in_order(samples: Samples) -> Samples:
    return samples[np.argsort(samples[:, TIME], kind="stable")]


def _thinned(samples: Samples, power: int) -> Samples:
    kept = envelope(samples, power)
    thinned = samples[kept]
    if len(kept):
        thinned[:, COUNT] = np.add.reduceat(samples[:, COUNT], kept)
    return thinned
