"""The keys of a cycler's device table."""

from dataclasses import dataclass, field

from pydantic import Field, field_validator

from bms_drivers.credentials import Credentials
from bms_drivers.links.settings import TcpAddress, host_and_port
from bms_drivers.settings import DeviceContext
from bms_drivers.toml_file import Table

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


class LoginOptions(CyclerOptions, Credentials):
    def login(self, context: DeviceContext, max_bytes: int) -> Login | None:
        if self.username is None:
            return None
        source = f"{context.config_path}: {'.'.join(context.key)}"
        login = Login(self.username, self.read_password(source, context.config_path.parent) or "")
        password_key = "password_file" if self.password_file else "password_env"
        for key, text in (("username", login.username), (password_key, login.password)):
            if not text.isprintable() or len(text.encode()) > max_bytes:
                raise context.error(key, f"the cycler takes one line of at most {max_bytes} bytes. Check the text.")
        return login


def address_of(port: str | None, usual_port: int, context: DeviceContext) -> TcpAddress:
    cure = f'Write "tcp://HOST:{usual_port}", with the address of the cycler\'s PC.'
    port = (port or "").strip()
    if not port.lower().startswith("tcp://") or not port.isprintable():
        raise context.error("port", f"{'not a TCP port' if port else 'missing'}. {cure}")
    return TcpAddress(*host_and_port(port, context, cure, usual_port))
