"""The option `--broker HOST:PORT`, of `bms-daemon` and `bms-sim` alike."""

import re

from bms_drivers import InputError

PLAIN_PORT = 1883
TLS_PORT = 8883
_ADDRESS = re.compile(
    r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|(?P<name>[\w%-]{1,63}(?:\.[\w%-]{1,63})*\.?))"
    r"(?::(?:0*(?P<port>\d{1,5}))?)?"
)


def split_broker_address(address: str, default_port: int = PLAIN_PORT, advice: str = "") -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address)
    port = int(match["port"] or default_port) if match else 0
    if match is None or not 1 <= port <= 65535:
        # The text is left out: it may hold a password.
        raise InputError(
            f"--broker takes HOST:PORT, such as 127.0.0.1:1883 or [::1]:1883, with a port of 1 to 65535.{advice}"
        )
    host, percent, zone = (match["ipv6"] or match["name"]).partition("%")
    return host.lower() + percent + zone, port
