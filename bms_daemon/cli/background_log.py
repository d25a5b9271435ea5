"""Logging that never waits: a paused terminal or a full pipe holds up a thread of its own, and not the polls."""

import logging
import os
import queue
import select
import sys
import threading

MAX_WAITING_LINES = 10_000
LAST_LINES_S = 1.0


class _BackgroundHandler(logging.Handler):
    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._descriptor = descriptor
        self._lines: queue.Queue[str | threading.Event] = queue.Queue(MAX_WAITING_LINES)
        self._dropped = 0
        threading.Thread(target=self._write_lines, name="log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        note = f"({self._dropped} log lines were dropped while standard error was blocked)\n" if self._dropped else ""
        try:
            self._lines.put_nowait(f"{note}{self.format(record)}\n")
        except queue.Full:
            self._dropped += 1
        else:
            self._dropped = 0

    def flush(self) -> None:
        """Called as the program ends."""
        if not self._lines.full():
            self._lines.put_nowait(written := threading.Event())
            written.wait(LAST_LINES_S)

    def _write_lines(self) -> None:
        while True:
            line = self._lines.get()
            if isinstance(line, threading.Event):
                line.set()
                continue
            # Not through sys.stderr, whose lock a blocked thread would keep from the rest of the program.
            data = line.encode(sys.stderr.encoding, errors="backslashreplace")
            while data:
                try:
                    data = data[os.write(self._descriptor, data) :]
                except BlockingIOError:
                    select.select([], [self._descriptor], [])
                except OSError:
                    break


def log_in_background() -> None:
    """Replace the root logger's handlers. Python's warnings go the same way."""
    root = logging.getLogger()
    if sys.stderr is None or not root.handlers:
        return
    handler = _BackgroundHandler(sys.stderr.fileno())
    handler.setFormatter(root.handlers[0].formatter)
    root.handlers = [handler]
    logging.captureWarnings(True)
