"""An emulator's serial line: a pseudo-terminal behind a symbolic link, or a real port."""

import asyncio
import contextlib
import os
import re
import select
import termios
import tty
from collections.abc import Callable, Sequence
from pathlib import Path

import serial

from bms_drivers import InputError
from bms_simulators.emulators.conversation import READ_BYTES, Conversation, Station


class _Terminal:
    """The open descriptor of a serial line. It has one conversation, whoever is at the other end."""

    def __init__(self, descriptor: int, stations: Sequence[Station], on_hang_up: Callable[[], None]) -> None:
        os.set_blocking(descriptor, False)
        self.descriptor = descriptor
        self._on_hang_up = on_hang_up
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(descriptor, self._read)
        self.conversation = Conversation(stations, self._write, over_tcp=False)

    def close(self) -> None:
        self.conversation.close()
        self._loop.remove_reader(self.descriptor)

    def _read(self) -> None:
        try:
            data = os.read(self.descriptor, READ_BYTES)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self.conversation.receive(data)
        else:
            self._on_hang_up()

    def _write(self, data: bytes) -> None:
        with contextlib.suppress(OSError):  # what nobody reads is lost, as on a wire
            os.write(self.descriptor, data)


class _Pty(_Terminal):
    """With no client, a pty reports a hang-up without pause. So its far end is held open here until one comes."""

    def __init__(self, stations: Sequence[Station]) -> None:
        near, far = os.openpty()
        tty.setraw(far)
        self.path = Path(os.ttyname(far))
        self._held: int | None = far
        super().__init__(near, stations, self._hold)

    def has_client(self) -> bool:
        if self._held is not None:
            self._let_go()
            hang_up = select.poll()
            hang_up.register(self.descriptor, select.POLLHUP)
            if hang_up.poll(0):
                self._hold()
        return self._held is None

    def close(self) -> None:
        super().close()
        self._let_go()
        os.close(self.descriptor)

    def _hold(self) -> None:
        if self._held is None:
            self._held = os.open(self.path, os.O_RDWR | os.O_NOCTTY)
            termios.tcflush(self._held, termios.TCIFLUSH)  # replies that the last client left unread

    def _let_go(self) -> None:
        if self._held is not None:
            os.close(self._held)
            self._held = None

    def _write(self, data: bytes) -> None:
        if self.has_client():
            super()._write(data)


class PtyPort:
    """Each plug-in makes a new pty and points the link at it, as udev does for a USB adapter."""

    def __init__(self, stations: Sequence[Station], link: Path) -> None:
        self._stations = stations
        self._link = link.absolute()
        self._pty: _Pty | None = None

    @property
    def name(self) -> str:
        return str(self._link)

    def plug_in(self) -> None:
        if self._pty is not None:
            return
        try:
            if self._link.is_symlink() and re.fullmatch(r"/dev/(pts/|ttys)\d+", str(self._link.readlink())):
                self._link.unlink()  # left by an emulator that was killed
            self._pty = _Pty(self._stations)
            self._link.symlink_to(self._pty.path)
        except OSError as error:
            self.unplug()
            raise InputError(
                f"Cannot make the link {self._link}: {error.strerror}. Give a new name in a folder that you can write."
            ) from None

    def unplug(self) -> None:
        if self._pty is not None:
            with contextlib.suppress(OSError):
                if self._link.readlink() == self._pty.path:
                    self._link.unlink()
            self._pty.close()
            self._pty = None

    close = unplug

    def conversations(self) -> list[Conversation]:
        return [self._pty.conversation] if self._pty is not None and self._pty.has_client() else []


class SerialPort:
    """`on_lost` is called when the adapter is pulled out."""

    def __init__(self, stations: Sequence[Station], path: str, on_lost: Callable[[], None]) -> None:
        self._stations = stations
        self.name = path
        self._on_lost = on_lost
        self._open: tuple[serial.Serial, _Terminal] | None = None

    def plug_in(self) -> None:
        if self._open is not None:
            return
        line = self._stations[0].instrument.line_settings()
        try:
            port = serial.Serial(self.name, line.baud, line.data_bits, line.parity, line.stop_bits, exclusive=True)
        except (OSError, ValueError, termios.error) as error:
            raise InputError(
                f"Cannot open {self.name} at {line.baud} {line.data_bits}{line.parity}{line.stop_bits}: {error}. "
                "Check the path, your permission to use it, and that no other program has it."
            ) from None
        self._open = port, _Terminal(port.fileno(), self._stations, self._lose)

    def unplug(self) -> None:
        if self._open is not None:
            port, terminal = self._open
            self._open = None
            terminal.close()
            port.close()

    close = unplug

    def conversations(self) -> list[Conversation]:
        return [] if self._open is None else [self._open[1].conversation]

    def _lose(self) -> None:
        self.unplug()
        self._on_lost()
