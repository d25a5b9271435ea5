"""Starts the config's own procedure, once, when the channel is ready for it."""

import asyncio
from collections.abc import Awaitable, Callable

from bms_daemon.rig.channels.channel import Channel
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.protection.switching_off import DEVICE_FAILURES
from bms_drivers import InputError

TRIES = 3
RETRY_S = 1.0


async def start_own_procedure(channel: Channel, clock: Clock, save: Callable[[], Awaitable[bool]]) -> None:
    """`save` stores the channel's memory. A start that could not be stored might be repeated by the next daemon."""
    controller, report = channel.controller, channel.announcer.event
    if controller is None or not controller.starts_itself:
        return
    await channel.poller.has_polled.wait()
    while controller.starts_itself and channel.supervisor.inhibit_reason():
        await clock.sleep(min(channel.plan.config.period_s, RETRY_S))
    async with channel.commands_turn:
        if not controller.starts_itself:
            return
        request = controller.interlock.request(clock.monotonic_s())
        controller.note_launch()
        if not await asyncio.shield(save()):
            report("procedure_paused", "The procedure waits for resume, as its start cannot be saved. Free some disk.")
            return
    run = controller.runner.run
    for tries_left in reversed(range(TRIES)):
        async with channel.commands_turn:
            if controller.runner.run is not run or controller.activity != "paused":  # a command came first
                return
            try:
                await controller.resume(request, "procedure_started")
            except (InputError, *DEVICE_FAILURES) as error:
                is_final = isinstance(error, InputError) or not tries_left
                if is_final or tries_left == TRIES - 1:
                    advice = "Mend that, and send resume." if is_final else "Trying again."
                    report("procedure_refused", f"{str(error).rstrip('.')}. {advice}")
                if is_final:
                    return
            else:
                return
        await clock.sleep(RETRY_S)
