"""Reading users' TOML files. The reader is the drivers' own, since profiles are read by the same rules."""

from bms_drivers.toml_file import Table, encoding_of, read_toml, validate
from bms_drivers.versions import format_version, refuse_newer

__all__ = ["Table", "encoding_of", "format_version", "read_toml", "refuse_newer", "validate"]
