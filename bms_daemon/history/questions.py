"""What a dashboard asks of journals. It runs this as a process of its own, where it holds up no live page.

A question is a line of JSON. An answer is a line with its HTTP status and its length, and then JSON for the page.
"""

import json
import math
import signal
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from bms_daemon.core.errors import InputError
from bms_daemon.history.background import give_way
from bms_daemon.history.checks import checks_in, thin_checks
from bms_daemon.history.events import MAX_EVENTS, MAX_MESSAGE_CHARACTERS, thin_events
from bms_daemon.history.samples import for_page
from bms_daemon.history.spans import SpanReader
from bms_daemon.journal.cell_tests import CellTest
from bms_daemon.journal.reading import read_tests
from bms_daemon.journal.stretches import open_stretches

TESTS_A_PAGE = 50
MOST_EVENTS_READ = 10_000  # of one kind
MOST_NOTES = 20

Answer = dict[str, Any]


class _NoSuchTestError(Exception):
    pass


class Journals:
    def __init__(self, paths: dict[str, Path]) -> None:
        """By the name of the rig."""
        self._paths = paths
        self._reader_of: dict[str, SpanReader] = defaultdict(SpanReader)

    def tests(self, search: str, skip: int) -> Answer:
        """Newest first. Each word of the search must stand somewhere in a test."""
        found, problems, words = [], [], search.casefold().split()
        for rig in self._paths:
            try:
                tests = self._tests_of(rig)
            except InputError as error:
                problems.append(str(error))
                continue
            texts = ((test, _searched_text(rig, test)) for test in tests)
            found += [(rig, test) for test, text in texts if all(word in text for word in words)]
        found.sort(key=lambda each: (each[1].start_unix_s, each[1].first_id), reverse=True)
        listed = [_described(*each) for each in found[skip : skip + TESTS_A_PAGE]]
        return {"tests": listed, "count": len(found), "page": TESTS_A_PAGE, "problems": problems}

    def test(self, rig: str, channel: str, test: str) -> Answer:
        found = self._find(rig, channel, test)
        with open_stretches(self._paths[rig]) as journal:
            events = journal.events(found.ids, channel, MOST_EVENTS_READ)
            records = journal.about_how_many(found.ids, channel)
        return _described(rig, found) | {
            "records": records,
            "has_lost_its_start": found.first_id < journal.kept_from_id,
            "notes": [note._asdict() for note in found.notes[-MOST_NOTES:]],
            "checks": thin_checks(checks_in(events)),
            "events": [
                event._asdict() | {"message": event.message[:MAX_MESSAGE_CHARACTERS]}
                for event in thin_events(events, MAX_EVENTS)
            ],
        }

    def samples(
        self, rig: str, channel: str, test: str | None, from_unix_s: float | None, to_unix_s: float | None, pixels: int
    ) -> Answer:
        ids = range(sys.maxsize) if test is None else self._find(rig, channel, test).ids
        times = -math.inf if from_unix_s is None else from_unix_s, math.inf if to_unix_s is None else to_unix_s
        if not self._paths[rig].exists():
            raise InputError(f"{rig} has no journal yet. Run its daemon, or check state_dir.")
        with open_stretches(self._paths[rig]) as journal:
            span = self._reader_of[rig].read(journal, channel, ids, *times, pixels)
        return vars(span) | for_page(span.samples)

    def _tests_of(self, rig: str) -> list[CellTest]:
        return read_tests(self._paths[rig]) if self._paths[rig].exists() else []

    def _find(self, rig: str, channel: str, name: str) -> CellTest:
        for test in reversed(self._tests_of(rig)):
            if (test.channel, test.name) == (channel, name):
                return test
        raise _NoSuchTestError(f"The journal of {rig} has no test {name!r} on {channel}.")


def _described(rig: str, test: CellTest) -> Answer:
    shown = ("name", "channel", "cell_id", "procedure", "start_unix_s", "end_unix_s", "status", "outcome")
    return {"rig": rig} | {name: getattr(test, name) for name in shown}


def _searched_text(rig: str, test: CellTest) -> str:
    day = time.strftime("%Y-%m-%d", time.localtime(test.start_unix_s))
    cell_ids = (part.cell_id for part in (test, *test.earlier_parts))
    notes = (note.text for note in test.notes)
    texts = (test.name, f"{rig}/{test.channel}", *cell_ids, test.procedure, test.outcome, day, *notes)
    return " ".join(filter(None, texts)).casefold()


def _answer(ask: Callable[..., Answer], arguments: dict[str, Any]) -> tuple[int, Answer]:
    """With its HTTP status."""
    try:
        return 200, ask(**arguments)
    except _NoSuchTestError as error:
        return 404, {"error": str(error)}
    except (InputError, OSError) as error:
        return 503, {"error": str(error)}


if __name__ == "__main__":
    give_way()
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # a dashboard that is killed leaves no traceback
    journals = Journals({rig: Path(path) for rig, path in json.loads(sys.argv[1]).items()})
    for line in sys.stdin:  # which ends with the dashboard
        question = json.loads(line)
        status, answer = _answer(getattr(journals, question.pop("question")), question)
        body = to_json(answer, inf_nan_mode="null")
        sys.stdout.buffer.write(b"%d %d\n%s" % (status, len(body), body))
        sys.stdout.buffer.flush()
