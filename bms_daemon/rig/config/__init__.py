"""Reading, checking and salvaging a config."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bms_daemon.rig.config.tables import DEVICE_KEYS, ChannelConfig, RigConfig, load_config, parse_config

__all__ = ["DEVICE_KEYS", "ChannelConfig", "RigConfig", "load_config", "parse_config"]


def __getattr__(name: str) -> object:
    """Imported on first use, so that `stop` and the guard do not wait for numpy."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.tables"), name)
