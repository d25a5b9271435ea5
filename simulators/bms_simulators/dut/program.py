"""A user's program, started afresh for a scenario and ended with it."""

import asyncio
import contextlib
import os
import signal
import sys
import tempfile
from collections.abc import AsyncIterator, Sequence
from typing import IO

from bms_drivers import InputError
from bms_simulators.dut.answer import DutError
from bms_simulators.dut.settings import DutSettings

LAST_BYTES, LAST_LINES = 2000, 3
GRACE_S = 2.0


class Program:
    def __init__(self, process: asyncio.subprocess.Process, output: IO[bytes]) -> None:
        self.process = process
        self._output = output

    def describe_end(self) -> str:
        status = self.process.returncode or 0
        how = f"exited with status {status}" if status >= 0 else f"was killed: {signal.strsignal(-status)}"
        return f"the program {how}{self.last_words()}"

    def last_words(self) -> str:
        descriptor = self._output.fileno()
        tail = os.pread(descriptor, LAST_BYTES, max(os.fstat(descriptor).st_size - LAST_BYTES, 0))
        lines = [line.strip() for line in tail.decode(errors="replace").splitlines() if line.strip(" ^~")]
        text = "".join(letter if letter.isprintable() else "?" for letter in " | ".join(lines[-LAST_LINES:]))
        return f". It last printed: {text}" if text else ""


@contextlib.asynccontextmanager
async def run_program(settings: DutSettings, key: str, port: str) -> AsyncIterator[Program]:
    """Run the command under this key of the device file, in the file's folder and with no shell."""
    words: Sequence[str] = getattr(settings, key)
    for name, value in {"port": port, "cells": str(settings.cells), "python": sys.executable}.items():
        words = [word.replace(f"{{{name}}}", value) for word in words]
    with tempfile.TemporaryFile() as output:
        try:
            process = await asyncio.create_subprocess_exec(
                *words,
                cwd=settings.folder,
                stdin=asyncio.subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,  # so that its children end with it
            )
        except OSError as error:
            raise InputError(
                f"{settings.path}: {key}: {words[0]} cannot be started: {error.strerror}. "
                "Check its name; one in the device file's folder starts with ./"
            ) from None
        try:
            yield Program(process, output)
        finally:
            for number in (signal.SIGTERM, signal.SIGKILL):
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, number)
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(process.wait(), GRACE_S)


async def reset_device(settings: DutSettings, port: str) -> None:
    async with run_program(settings, "reset_command", port) as program:
        try:
            if await asyncio.wait_for(program.process.wait(), settings.start_timeout_s):
                raise DutError(f"reset_command: {program.describe_end()}")
        except TimeoutError:
            raise DutError(f"reset_command did not end within {settings.start_timeout_s:g} s") from None
