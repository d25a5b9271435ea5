"""`bms-daemon off`."""

from bms_daemon.cli.rig_arguments import ConfigPath
from bms_daemon.core.errors import RunError


def off(config: ConfigPath) -> None:
    """Switch off every controlled output, after a daemon that was killed."""
    import asyncio

    from bms_daemon.rig.config import load_config
    from bms_daemon.rig.offline import switch_all_off

    warnings = asyncio.run(switch_all_off(load_config(config)))
    for channel, warning in warnings.items():
        if warning is None:
            print(f"{channel}: the output is off")
    if not warnings:
        print("No channel has control = true, so nothing was switched.")
    if any(warnings.values()):
        raise RunError("\n".join(filter(None, warnings.values())))
