"""The direction from daemon to broker, held or throttled, and a loopback relay that puts it before a real broker."""

import asyncio
import contextlib

SEGMENT_BYTES = 512


class Uplink:
    """Connections share `bytes_per_s`, a segment at a time. Nothing that is held is lost."""

    def __init__(self):
        self.bytes_per_s = None
        self._is_open = asyncio.Event()
        self._is_open.set()
        self._turn = asyncio.Lock()
        self._overslept_s = 0.0

    def hold(self):
        self._is_open.clear()

    def release(self):
        self._is_open.set()

    async def carry(self, reader):
        """Yields what `reader` gives, as it gets through."""
        while data := await reader.read(SEGMENT_BYTES if self.bytes_per_s else 1 << 16):
            await self._is_open.wait()
            if bytes_per_s := self.bytes_per_s:
                async with self._turn:
                    await self._occupy(len(data) / bytes_per_s)
            yield data

    async def _occupy(self, duration_s):
        """Makes up for late wake-ups, or a busy host would get a slower link than the test asked for."""
        loop = asyncio.get_running_loop()
        due_s = loop.time() + duration_s - self._overslept_s
        await asyncio.sleep(due_s - loop.time())
        self._overslept_s = loop.time() - due_s


@contextlib.asynccontextmanager
async def serving(handle):
    """Yields a loopback port. On the way out, every connection to it is closed."""
    tasks = set()

    async def serve(reader, writer):
        tasks.add(asyncio.current_task())
        try:
            with contextlib.suppress(OSError, asyncio.CancelledError):
                await handle(reader, writer)
        finally:
            writer.transport.abort()
            tasks.remove(asyncio.current_task())

    server = await asyncio.start_server(serve, "127.0.0.1")
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        while tasks:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)


@contextlib.asynccontextmanager
async def relayed(broker_port):
    """Yields an `Uplink`, whose `port` leads to the broker."""
    uplink = Uplink()

    async def copy_down(reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(1 << 16):
                writer.write(data)
                await writer.drain()

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", broker_port)
        down = asyncio.create_task(copy_down(far_reader, writer))
        try:
            async for data in uplink.carry(reader):
                far_writer.write(data)
        finally:
            down.cancel()
            far_writer.close()

    async with serving(relay) as uplink.port:
        yield uplink
