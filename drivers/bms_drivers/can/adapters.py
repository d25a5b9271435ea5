"""From a table's `port` to the rig's one adapter for that bus."""

import re

from bms_drivers.can.audience import Adapter
from bms_drivers.can.python_can import PythonCanAdapter
from bms_drivers.can.settings import CanOptions
from bms_drivers.can.slcan import BITRATES, PROTOCOL, SlcanAdapter
from bms_drivers.links.port import shared_link
from bms_drivers.links.settings import endpoint_of
from bms_drivers.settings import DeviceContext

PORT_FORMS = 'Write the interface, a colon and its channel, such as "socketcan:can0" or "slcan:/dev/ttyACM0".'
NETWORK_WIDE = "udp_multicast"


def shared_adapter(port: str | None, options: CanOptions, context: DeviceContext) -> Adapter:
    interface, channel = _split((port or "").strip(), context)
    adapter = (
        _slcan(channel, options, context) if interface == PROTOCOL else _other(interface, channel, options, context)
    )
    audience = adapter.audience
    if options.bitrate and audience.bitrate not in (None, options.bitrate):
        raise context.error(
            "bitrate",
            f"this device wants {options.bitrate}, but another on its bus {audience.bitrate}. Make them agree.",
        )
    audience.bitrate = options.bitrate or audience.bitrate
    audience.acknowledge |= options.acknowledge
    return adapter


def _split(port: str, context: DeviceContext) -> tuple[str, str]:
    if port.lower().startswith(("/", "./", "../", "tcp://", "socket://")):  # as `bms-sim serve` prints it
        return PROTOCOL, port
    interface, _, channel = port.partition(":")
    if not (channel.strip() and port.isprintable()):
        raise context.error("port", f"{'not a CAN bus' if port else 'missing'}. {PORT_FORMS}")
    return interface.strip().lower(), channel.strip()


def _slcan(channel: str, options: CanOptions, context: DeviceContext) -> Adapter:
    if options.bitrate not in (None, *BITRATES):
        raise context.error("bitrate", f"slcan takes only {', '.join(map(str, sorted(BITRATES)))}.")
    if options.bus_options:
        raise context.error("bus_options", "slcan takes none. Use the keys baud, bitrate and acknowledge.")
    if found := re.fullmatch(r"(.+)@([1-9]\d{1,7})", channel):  # python-can's way to give the baud rate
        channel, options = found[1], options.model_copy(update={"baud": int(found[2])})
    endpoint = endpoint_of(re.sub(r"(?i)^socket://", "tcp://", channel), options, context)
    return shared_link(endpoint, PROTOCOL, context, lambda: SlcanAdapter(endpoint))


def _other(interface: str, channel: str, options: CanOptions, context: DeviceContext) -> Adapter:
    from can.interfaces import VALID_INTERFACES  # cantools needs python-can, so it is there

    if interface == NETWORK_WIDE:
        raise context.error("port", f"{interface} would take frames from any host on the network. Use socketcand.")
    if interface not in VALID_INTERFACES:
        known = ", ".join(sorted(VALID_INTERFACES - {NETWORK_WIDE}))
        raise context.error("port", f"python-can has no interface {interface[:40]!r}. Choose one of: {known}.")
    given = options.bus_options
    if interface == "socketcand" and not (isinstance(given.get("host"), str) and type(given.get("port")) is int):
        raise context.error("bus_options", 'socketcand needs its server: { host = "192.0.2.30", port = 29536 }.')
    key = ("can", interface, channel, given.get("host"), given.get("port"))
    adapter: PythonCanAdapter = context.shared.setdefault(key, PythonCanAdapter(interface, channel, given))
    if given and adapter.options and given != adapter.options:
        raise context.error("bus_options", f"another device on {adapter.name} has others. Make them agree.")
    adapter.options = given or adapter.options
    return adapter
