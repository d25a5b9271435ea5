"""A device that is a Python object with a `step` method."""

import asyncio
import contextlib
import ctypes
import difflib
import functools
import logging
import numbers
import pkgutil
import queue
import runpy
import sys
import threading
import traceback
from collections.abc import AsyncIterator, Callable, Mapping
from pathlib import Path
from typing import Any

from bms_drivers import InputError, Reading
from bms_simulators.dut.answer import SIGNALS, Answer, DutError, checked_answer
from bms_simulators.dut.settings import DutSettings
from bms_simulators.dut.sudden_exit import failing_on_exit

log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def open_object(settings: DutSettings) -> AsyncIterator["PythonObject"]:
    folder = str(settings.folder)
    sys.path.insert(0, folder)  # for the modules beside it
    try:
        with failing_on_exit(), contextlib.closing(_Worker()) as worker:
            yield PythonObject(settings, worker)
    finally:
        sys.path.remove(folder)


class PythonObject:
    is_mute = False
    soc_source = "the bench looks for a number, or for soc or reported_soc"

    def __init__(self, settings: DutSettings, worker: "_Worker") -> None:
        self._settings = settings
        self._worker = worker

    async def start(self, reading: Reading) -> Answer:
        settings = self._settings
        make = self._worker.call(self._find_factory, settings.start_timeout_s, "loading it")
        if not callable(make):
            raise InputError(
                f"{settings.path}: object: {settings.object} is not found, or is no class. "
                'Write its file or module, a colon and its name, such as "bms.py:Bms".'
            )
        if estimation := sys.modules.get("bms_daemon.estimation"):
            estimation.warm_up()  # it may be ours, whose first compile would be taken for a hang
        self._bms = self._worker.call(lambda: make(**settings.arguments), settings.start_timeout_s, "making it")
        return self._step(reading, settings.start_timeout_s)

    async def answer(self, reading: Reading) -> Answer:
        await asyncio.sleep(0)  # so that a signal can stop the run
        return self._step(reading, self._settings.timeout_s)

    async def finish(self) -> None:
        """It has answered every sample."""

    def _find_factory(self) -> object:
        given = self._settings.object
        if not isinstance(given, str):
            return given
        source, _, name = given.rpartition(":")
        if source.endswith(".py"):
            path = self._settings.folder / source
            return runpy.run_path(str(path)).get(name) if path.is_file() else None
        try:
            return pkgutil.resolve_name(given)
        except (ValueError, AttributeError):
            return None
        except ModuleNotFoundError as error:
            if f"{source or name}.".startswith(f"{error.name}."):
                return None
            raise

    def _step(self, reading: Reading, timeout_s: float) -> Answer:
        def step() -> Answer:
            voltages_v = list(reading.cell_voltage_v or (reading.voltage_v,))
            result = self._bms.step(reading.time_s, reading.current_a, voltages_v, reading.temperature_c)
            if reading.time_s == 0 or isinstance(result, Mapping):
                _warn_of_misspelling(_names_in(result))
            return checked_answer(_signals_of(result), self._settings.cells)

        answer: Answer = self._worker.call(step, timeout_s, "step")
        return answer


def _signals_of(result: Any) -> dict[str, Any]:
    if isinstance(result, numbers.Real) or hasattr(result, "__float__"):
        return {"reported_soc": result}
    names = (*SIGNALS, "soc")
    values = dict(result) if isinstance(result, Mapping) else {name: getattr(result, name, None) for name in names}
    return values if values.get("reported_soc") is not None else values | {"reported_soc": values.get("soc")}


def _names_in(result: Any) -> tuple[object, ...]:
    if isinstance(result, Mapping):
        return tuple(result)
    # An object has many other attributes, so only one that resembles a signal which it lacks is suspect.
    lacking = [name for name in SIGNALS[1:] if not hasattr(result, name)]
    return tuple(
        name for name in dir(result) if name not in SIGNALS and difflib.get_close_matches(name, lacking, cutoff=0.7)
    )


@functools.lru_cache(maxsize=64)
def _warn_of_misspelling(names: tuple[object, ...]) -> None:
    """Once, and not for each sample of each run."""
    if unknown := [f"{name!r:.40}" for name in names if name not in (*SIGNALS, "soc")]:
        log.warning(
            "step returns %s, which the bench ignores. The signals are %s.", ", ".join(unknown[:8]), ", ".join(SIGNALS)
        )


class _Worker:
    """Runs the device's code on a thread of its own, which can be given up if it hangs."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], Any] | None] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="device under test", daemon=True)
        self._thread.start()

    def call(self, job: Callable[[], Any], timeout_s: float, what: str) -> Any:
        self._jobs.put(job)
        try:
            result, error = self._results.get(timeout=timeout_s)
        except queue.Empty:
            ident = self._thread.ident or 0
            frame = sys._current_frames().get(ident)
            place = f", at {Path(frame.f_code.co_filename).name} line {frame.f_lineno}" if frame else ""
            # A loop that never ends would otherwise slow every later scenario.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(ident), ctypes.py_object(SystemExit))
            raise DutError(f"it hangs: {what} did not return within {timeout_s:g} s{place}") from None
        if error is None:
            return result
        if isinstance(error, DutError):
            raise error
        last = traceback.extract_tb(error.__traceback__)[-1]
        place = "" if last.filename == __file__ else f" ({Path(last.filename).name} line {last.lineno})"
        raise DutError(f"{what} raised {type(error).__name__}: {error!s:.300}{place}") from error

    def close(self) -> None:
        self._jobs.put(None)

    def _run(self) -> None:
        while job := self._jobs.get():
            try:
                self._results.put((job(), None))
            except BaseException as error:  # even sys.exit() is the device's failure, and not the bench's
                self._results.put((None, error))
