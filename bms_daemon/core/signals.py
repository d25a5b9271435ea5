"""A clean stop on the signals that ask for one."""

import asyncio
import signal
from collections.abc import Awaitable

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)


async def until_signalled(work: Awaitable[object]) -> None:
    """Cancel `work` at the first signal and wait for its clean-up, which further signals do not cut short."""
    loop = asyncio.get_running_loop()
    task = asyncio.ensure_future(work)
    # `nohup` ignores SIGHUP so that the program outlives its terminal.
    caught = [
        number for number in STOP_SIGNALS if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN
    ]
    signalled = False

    def stop() -> None:
        nonlocal signalled
        if not signalled:
            signalled = True
            task.cancel()

    for number in caught:
        loop.add_signal_handler(number, stop)
    try:
        await task
    except asyncio.CancelledError:
        if not signalled:
            raise
    finally:
        for number in caught:
            loop.remove_signal_handler(number)
