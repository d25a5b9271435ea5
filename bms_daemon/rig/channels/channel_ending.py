"""The ways in which a channel is brought to rest: by a stop, by a reload and by the daemon's end."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from typing import Literal

from bms_daemon.rig.channels.channel import Channel
from bms_daemon.rig.control.controller import Controller
from bms_daemon.rig.protection.switching_off import DEVICE_FAILURES, still_on_warning, switch_off_at_last

StopCommand = Literal["stop", "off"]

FINISH_S = 1.5  # a device that takes longer is not answering


def obey_stop(channel: Channel, command: StopCommand) -> Controller | None:
    """None if the command does not concern this channel."""
    controller = channel.controller
    if controller is None or (command == "off" and not controller.drives):
        return None
    controller.stop() if command == "stop" else controller.halt()
    channel.announcer.event("command", f'{{"command":"{command}"}}')
    return controller


async def confirm_off(controllers: Mapping[str, Controller]) -> dict[str, str | None]:
    """For each, why its output may still be on, if it may."""

    async def problem_of(controller: Controller) -> str | None:
        try:
            await controller.switch.confirm_off()
        except DEVICE_FAILURES as error:
            return str(error)
        return None

    return dict(zip(controllers, await asyncio.gather(*map(problem_of, controllers.values())), strict=True))


async def finish_requests(channel: Channel) -> None:
    """A reply that nobody awaits would collide with the next request on its bus."""
    with suppress(TimeoutError, *DEVICE_FAILURES):
        async with asyncio.timeout(FINISH_S):
            await channel.poller.finish()
            await channel.commands_turn.acquire()  # for good, so that no command changes its last state
            if channel.controller:
                await channel.controller.switch.finish_watching()
                if channel.controller.drives:
                    await channel.controller.switch.confirm_off()


async def switch_off_for_good(channel: Channel) -> str | None:
    """Returns a warning if the output may still be on."""
    channel.announcer.availability(False)
    if channel.controller is None or channel.device.output is None:
        return None
    switch = channel.controller.switch
    if not (channel.controller.drives or switch.may_be_on):
        return None
    problem = await switch_off_at_last(channel.device.output, insist=switch.may_be_on)
    if problem and switch.may_be_on:
        channel.announcer.event("output_off_failed", f"The output may still be on: {problem}.")
        return still_on_warning(channel.plan.name, problem)
    if switch.may_be_on:
        switch.note_off()
    return None
