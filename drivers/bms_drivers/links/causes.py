"""Why a port does not open or a device does not answer, in words that name the cure."""

import errno
import grp
import os
import socket
from pathlib import Path

from bms_drivers.links.settings import Endpoint, SerialLine, TcpAddress

PORT_PATTERNS = ("serial/by-id/*", "ttyUSB*", "ttyACM*", "cu.usb*")
MAX_PORTS_SHOWN = 6


def why_not_connected(address: TcpAddress, error: OSError) -> str:
    if isinstance(error, socket.gaierror):
        return f"{address}: unknown host. Check the name, or use its IP address."
    if isinstance(error, ConnectionRefusedError):
        return (
            f"{address}: connection refused. Nothing is listening there: likely a wrong port number "
            "(Modbus TCP is usually on 502, SCPI on 5025), or the device is off or takes only one client."
        )
    reason = "no answer to the connection" if isinstance(error, TimeoutError) else os.strerror(error.errno or 0)
    return f"{address}: {reason}. Check the host's address, its power, the network cable and any firewall."


def why_not_opened(line: SerialLine, error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
        return f"{line}: no such serial port: a wrong port name, or the adapter is unplugged. {_ports_present()}"
    if code in (errno.EACCES, errno.EPERM):
        return f"{line}: permission denied. Add this user to the group '{_group_of(line.path)}', then log in again."
    if code in (errno.EAGAIN, errno.EBUSY):
        return f"{line}: in use by another program, such as a running daemon or ModemManager. Stop that first."
    if not Path(line.path).is_char_device():
        return f"{line}: not a serial port. {_ports_present()}"
    return f"{line}: cannot be set to {line.mode} ({error}). Check the port's name and that the adapter supports this."


def why_silent(endpoint: Endpoint, heard: bytes) -> str:
    if heard:
        settings = f"baud rate or parity (now {endpoint.mode})" if isinstance(endpoint, SerialLine) else "TCP port"
        return (
            f"What came was not the reply ({_excerpt(heard)}): likely a wrong profile, a wrong {settings}, "
            "a timeout_s that is too short, or noise on the line."
        )
    if isinstance(endpoint, SerialLine):
        return (
            "The device is silent: check its power, the wiring (A and B, or TX and RX, swapped?), its address, "
            f"and that it is set to {endpoint.mode}."
        )
    return "The device is silent though the connection is open: check its address, the profile and the TCP port."


def _excerpt(heard: bytes) -> str:
    text = heard[:32].decode("latin-1").strip()
    return repr(text) if text.isascii() and text.isprintable() else heard[:16].hex(" ")


def _ports_present() -> str:
    ports = [str(path) for pattern in PORT_PATTERNS for path in sorted(Path("/dev").glob(pattern))]
    if not ports:
        return "No USB serial adapter is plugged in."
    return f"Present: {', '.join(ports[:MAX_PORTS_SHOWN])}. A name under /dev/serial/by-id survives replugging."


def _group_of(path: str) -> str:
    try:
        group_id = Path(path).stat().st_gid
        return grp.getgrgid(group_id).gr_name if group_id else "dialout"
    except (OSError, KeyError):
        return "dialout"
