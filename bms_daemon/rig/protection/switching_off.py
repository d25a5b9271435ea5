"""Switching off on the way out, where no error may stop the attempt. The guard loads this, so it imports little."""

import asyncio
from contextlib import suppress

from bms_drivers import DeviceError, Output

RETRY_S = 0.2
LAST_CHANCE_S = 6.0  # how long a process that is ending keeps trying

DEVICE_FAILURES = (DeviceError, OSError)  # another's driver may let an OSError or a time-out through


async def switch_off_at_last(output: Output, insist: bool = True, for_s: float | None = LAST_CHANCE_S) -> str | None:
    """Returns why the output may still be on, if it may."""
    problem = "no answer"
    with suppress(TimeoutError):
        async with asyncio.timeout(for_s):
            while True:
                try:
                    await output.switch_off()
                except Exception as error:
                    problem = str(error).rstrip(".")
                    if not insist:
                        break
                    await asyncio.sleep(RETRY_S)
                else:
                    return None
    return problem


def still_on_warning(channel: str, problem: str) -> str:
    return f"{channel}: THE OUTPUT MAY STILL BE ON ({problem}). Switch it off by hand."
