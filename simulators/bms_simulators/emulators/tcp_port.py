"""An emulator's TCP port. It works on bare sockets, so that unplugging and plugging in each take one step."""

import asyncio
import contextlib
import socket
from collections.abc import Callable, Sequence

from bms_drivers import InputError
from bms_simulators.emulators.conversation import READ_BYTES, Conversation, Station

MAX_TCP_CLIENTS = 256
MAX_UNSENT_BYTES = 16 * 2**20  # a client that leaves more unread has stopped reading


class TcpPort:
    def __init__(self, stations: Sequence[Station], host: str, number: int) -> None:
        if not 0 <= number <= 65535:
            raise InputError(f"{number} is not a TCP port. Give 1 to 65535, or 0 for any free one.")
        self._stations = stations
        self._host = host
        self._number = number
        self._loop = asyncio.get_running_loop()
        self._socket: socket.socket | None = None
        self._listening = False
        self._clients: set[_TcpClient] = set()

    @property
    def name(self) -> str:
        return f"tcp://[{self._host}]:{self._number}" if ":" in self._host else f"tcp://{self._host}:{self._number}"

    def plug_in(self) -> None:
        if self._listening:
            return
        try:
            listener = self._reserve()
            listener.listen(MAX_TCP_CLIENTS)
        except OSError as error:
            raise InputError(f"Cannot listen on {self.name}: {error.strerror}. Choose another port or host.") from None
        self._loop.add_reader(listener, self._accept, listener)
        self._listening = True

    def unplug(self) -> None:
        self.close()
        with contextlib.suppress(OSError):
            self._reserve()  # refuses connections, but keeps the number from being handed to someone else

    def close(self) -> None:
        for client in list(self._clients):
            client.close()
        if self._socket is not None:
            self._loop.remove_reader(self._socket)
            self._socket.close()
        self._socket, self._listening = None, False

    def conversations(self) -> list[Conversation]:
        return [client.conversation for client in self._clients]

    def _reserve(self) -> socket.socket:
        if self._socket is None:
            with contextlib.ExitStack() as unless_bound:
                reserved = socket.socket(socket.AF_INET6 if ":" in self._host else socket.AF_INET)
                unless_bound.enter_context(reserved)
                reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                reserved.setblocking(False)
                reserved.bind((self._host, self._number))
                unless_bound.pop_all()
            self._socket, self._number = reserved, reserved.getsockname()[1]
        return self._socket

    def _accept(self, listener: socket.socket) -> None:
        try:
            connection, _ = listener.accept()
        except (BlockingIOError, ConnectionError):
            return
        if len(self._clients) >= MAX_TCP_CLIENTS:
            connection.close()
        else:
            self._clients.add(_TcpClient(connection, self._stations, self._clients.discard))


class _TcpClient:
    def __init__(
        self, connection: socket.socket, stations: Sequence[Station], on_close: Callable[["_TcpClient"], None]
    ) -> None:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = connection
        self._unsent = bytearray()
        self._on_close = on_close
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(connection, self._read)
        self.conversation = Conversation(stations, self._write, over_tcp=True, hang_up=self.close)

    def close(self) -> None:
        self.conversation.close()
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
            self._socket.close()
            self._on_close(self)

    def _read(self) -> None:
        try:
            data = self._socket.recv(READ_BYTES)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self.conversation.receive(data)
        else:
            self.close()

    def _write(self, data: bytes) -> None:
        is_waiting = bool(self._unsent)
        self._unsent += data
        if len(self._unsent) > MAX_UNSENT_BYTES:
            self.close()
        elif not is_waiting:
            self._send_unsent()
            if self._unsent and self._socket.fileno() >= 0:
                self._loop.add_writer(self._socket, self._send_more)

    def _send_more(self) -> None:
        self._send_unsent()
        if not self._unsent:
            self._loop.remove_writer(self._socket)

    def _send_unsent(self) -> None:
        try:
            del self._unsent[: self._socket.send(self._unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self.close()
