"""The keys of a cycler's device table."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from pydantic import Field, field_validator, model_validator

from bms_drivers.errors import InputError
from bms_drivers.links.settings import TcpAddress, host_and_port
from bms_drivers.settings import DeviceContext
from bms_drivers.toml_file import Table, read_text

MAX_CHANNEL = 32767


@dataclass(frozen=True)
class Login:
    username: str
    password: str = field(repr=False)


class CyclerOptions(Table):
    timeout_s: float = Field(default=5.0, ge=0.001, le=60)


class NumberedOptions(CyclerOptions):
    channel: int = Field(ge=1, le=MAX_CHANNEL)  # as on the cycler's screen

    @field_validator("channel", mode="before")
    @classmethod
    def _check_channel(cls, channel: object) -> object:
        if isinstance(channel, str) and not channel.strip().isdecimal():
            raise ValueError('give its number, or a range such as "1..16".')
        return channel


class LoginOptions(CyclerOptions):
    username: str | None = None
    password_file: Path | None = None
    password_env: str | None = None

    @model_validator(mode="after")
    def _check_pairs(self) -> Self:
        if self.password_file and self.password_env:
            raise ValueError("give password_file or password_env, not both")
        if (self.password_file or self.password_env) and self.username is None:
            raise ValueError("a password needs a username")
        return self

    def login(self, context: DeviceContext, max_bytes: int) -> Login | None:
        if self.username is None:
            return None
        login = Login(self.username, self._password(context))
        password_key = "password_file" if self.password_file else "password_env"
        for key, text in (("username", login.username), (password_key, login.password)):
            if not text.isprintable() or len(text.encode()) > max_bytes:
                raise context.error(key, f"the cycler takes one line of at most {max_bytes} bytes. Check the text.")
        return login

    def _password(self, context: DeviceContext) -> str:
        if self.password_file:
            try:
                return read_text(context.path(self.password_file)).strip("\n")
            except InputError as error:
                raise context.error("password_file", str(error)) from None
        if self.password_env is not None and self.password_env not in os.environ:
            raise context.error("password_env", "no such environment variable. Export it, or use password_file.")
        return os.environ[self.password_env] if self.password_env else ""


def address_of(port: str | None, usual_port: int, context: DeviceContext) -> TcpAddress:
    cure = f'Write "tcp://HOST:{usual_port}", with the address of the cycler\'s PC.'
    port = (port or "").strip()
    if not port.lower().startswith("tcp://") or not port.isprintable():
        raise context.error("port", f"{'not a TCP port' if port else 'missing'}. {cure}")
    return TcpAddress(*host_and_port(port, context, cure, usual_port))
