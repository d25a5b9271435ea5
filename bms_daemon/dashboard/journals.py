"""The rigs' journals, as the page may read them. All the work is done by child processes that give way to a daemon."""

import asyncio
import json
import os
import shutil
import sys
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

MAX_QUESTIONS = 16  # under way or waiting
ANSWER_S = 30.0
MAX_FILES = 4  # being made, waiting or being sent; one is made at a time
MAKE_S = 900.0
MAX_FILE_BYTES = 4 * 10**9
MAX_RECORDS = 10_000_000
ON_THE_HOST = "`bms-daemon results` and `export` on the rig's host have no limits of size or time."

FileKind = Literal["report", "csv"]
SUFFIXES: dict[FileKind, str] = {"report": ".html", "csv": ".csv"}


@dataclass(frozen=True)
class RigJournal:
    path: Path
    channels: Sequence[str]
    # The arguments of `bms-daemon` that write this kind of file, for a channel and a test's name, to a path.
    arguments: Callable[[FileKind, str, str, Path], Sequence[str]]


class RefusalError(Exception):
    """Its message is shown on the page."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class _Places:
    def __init__(self, most: int, refusal: str) -> None:
        self._free, self._refusal = most, refusal

    @contextmanager
    def taken(self) -> Iterator[None]:
        if not self._free:
            raise RefusalError(429, self._refusal)
        self._free -= 1
        try:
            yield
        finally:
            self._free += 1


class Journals:
    def __init__(self, rigs: Mapping[str, RigJournal]) -> None:
        self.rigs = rigs
        self._questions = _Places(MAX_QUESTIONS, "Too many pages are reading the journal. Try again in a moment.")
        self._files = _Places(MAX_FILES, f"{MAX_FILES} files are being made or sent. Try again when one is done.")
        self._asking, self._making = asyncio.Lock(), asyncio.Lock()
        self._reader: asyncio.subprocess.Process | None = None

    async def start(self) -> asyncio.subprocess.Process:
        if self._reader is None or self._reader.returncode is not None:
            paths = json.dumps({name: str(rig.path) for name, rig in self.rigs.items()})
            self._reader = await _child("bms_daemon.history.questions", paths, stdout=asyncio.subprocess.PIPE)
        return self._reader

    async def close(self) -> None:
        reader, self._reader = self._reader, None
        if reader:
            await _end(reader)

    async def ask(self, question: str, **arguments: object) -> bytes:
        """JSON from a method of `history.questions.Journals`."""
        with self._questions.taken():
            await self._asking.acquire()
            # A client that goes away must not leave half an answer in the pipe, so the exchange runs on.
            exchange = asyncio.create_task(self._exchange(json.dumps({"question": question} | arguments)))
            exchange.add_done_callback(lambda _: self._asking.release())
            status, body = await asyncio.shield(exchange)
        if status != 200:
            raise RefusalError(status, json.loads(body)["error"])
        return body

    async def _exchange(self, line: str) -> tuple[int, bytes]:
        try:
            async with asyncio.timeout(ANSWER_S):
                reader = await self.start()
                assert reader.stdin and reader.stdout
                reader.stdin.write(f"{line}\n".encode())
                status, size = map(int, (await reader.stdout.readline()).split())
                return status, await reader.stdout.readexactly(size)
        except (OSError, ValueError, EOFError):
            await self.close()
            return 503, b'{"error": "The journal could not be read. Try again."}'

    @asynccontextmanager
    async def file(self, kind: FileKind, rig: str, channel: str, test: str) -> AsyncIterator[Path]:
        """A test's report or CSV, which lasts as long as the block. Cancelling it ends the work."""
        with self._files.taken():
            records = json.loads(await self.ask("test", rig=rig, channel=channel, test=test))["records"]
            if records > MAX_RECORDS:
                raise RefusalError(
                    413,
                    f"The test has about {records:,} records, and the dashboard takes {MAX_RECORDS:,}. {ON_THE_HOST}",
                )
            try:
                folder = Path(tempfile.mkdtemp(prefix="bms-dashboard-"))
            except OSError as error:
                raise RefusalError(503, f"There is no place for the file: {error.strerror}. Set TMPDIR.") from None
            try:
                out = folder / f"{kind}{SUFFIXES[kind]}"
                async with self._making:
                    await _make(folder, self.rigs[rig].arguments(kind, channel, test, out))
                yield out
            finally:
                await asyncio.shield(asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True))


async def _make(folder: Path, arguments: Sequence[str]) -> None:
    most_bytes = min(MAX_FILE_BYTES, shutil.disk_usage(folder).free // 2)  # the journal may be on the same disk
    said = folder / "stderr"
    with said.open("wb") as stderr:
        child = await _child(
            "bms_daemon.cli.in_background", str(folder), str(most_bytes), *arguments, stderr=stderr.fileno()
        )
    try:
        status = await asyncio.wait_for(child.wait(), MAKE_S)
    except TimeoutError:
        raise RefusalError(503, f"It took over {MAKE_S / 60:g} minutes. {ON_THE_HOST}") from None
    finally:
        await _end(child)
    if status:
        _, is_explained, why = said.read_text(errors="replace").rpartition("error: ")
        raise RefusalError(422, f"{why.strip() if is_explained else 'The file could not be made.'} {ON_THE_HOST}")


async def _child(
    module: str, *arguments: str, stdout: int = asyncio.subprocess.DEVNULL, stderr: int | None = None
) -> asyncio.subprocess.Process:
    """Each ends when its standard input closes. In a session of its own, Ctrl-C reaches only the dashboard."""
    return await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", module, *arguments),
        stdin=asyncio.subprocess.PIPE,
        stdout=stdout,
        stderr=stderr,
        env=os.environ | dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
        start_new_session=True,
    )


async def _end(child: asyncio.subprocess.Process) -> None:
    with suppress(ProcessLookupError):
        child.kill()
    if child.stdin:
        child.stdin.close()
    await child.wait()
