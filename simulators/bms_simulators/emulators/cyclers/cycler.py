"""What the emulated cyclers share: their channels, and who may log in."""

import os
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

from pydantic import Field

from bms_drivers import InputError
from bms_simulators.emulators.cyclers.channel import Channel
from bms_simulators.emulators.instrument import Instrument, Options, Setup

MAX_CHANNEL = 1024

Name = TypeVar("Name", int, str)
SomeChannel = TypeVar("SomeChannel", bound=Channel)


class NumberedOptions(Options):
    channel: int = Field(default=1, ge=1, le=MAX_CHANNEL)
    refresh_s: float = Field(default=0.0, ge=0)  # of the test's clock


class AccountOptions(Options):
    username: str | None = None
    password_env: str | None = None
    password_file: Any = None  # its folder is the config's, which is not known here


class Account:
    """Anyone may log in, unless the settings name a user or a password."""

    def __init__(self, setup: Setup) -> None:
        options = setup.options(AccountOptions)
        if options.password_env is not None and options.password_env not in os.environ:
            raise InputError(f"the {setup.profile} emulator: password_env: no such environment variable. Export it.")
        self._username = options.username
        self._password = None if options.password_env is None else os.environ[options.password_env]

    def admits(self, username: str, password: str) -> bool:
        return self._username in (None, username) and self._password in (None, password)


class Cycler(Instrument, Generic[Name, SomeChannel]):
    """It is made with one channel, and is given the others by `join_channels`."""

    def __init__(self, setup: Setup, name: Name, channel: SomeChannel) -> None:
        super().__init__(setup)
        self.channels: dict[Name, SomeChannel] = {name: channel}


def join_channels(instruments: Sequence[Instrument]) -> Instrument | None:
    """The one cycler that has all these channels, or None if they are not of one make of cycler."""
    cyclers = [each for each in instruments if isinstance(each, Cycler) and type(each) is type(instruments[0])]
    if not cyclers or len(cyclers) < len(instruments):
        return None
    first, *others = cyclers
    for other in others:
        for name in other.channels.keys() & first.channels.keys():
            raise InputError(f"{first.setup.profile}: channel {name} is named twice. Give each its own `channel`.")
        first.channels.update(other.channels)
    return first
