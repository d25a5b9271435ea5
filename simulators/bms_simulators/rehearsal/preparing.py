"""What a rehearsal needs beforehand: the procedure in its config, and a folder for its journal."""

import os
import tempfile
from pathlib import Path

from bms_daemon.core.errors import RunError
from bms_daemon.rig.channel.plan import plan_channels
from bms_daemon.rig.config import RigConfig
from bms_daemon.rig.config.tables import ProcedureTable
from bms_drivers import InputError
from bms_drivers.toml_file import validate
from bms_simulators.bench.device_slots import find_slots

ON_DISK = Path("/var/tmp")  # /tmp is often memory, and a journal can run to gigabytes


def with_procedure(config: RigConfig, name: str) -> RigConfig:
    """In place of their own, on each channel that the daemon drives. Raises `RunError` if one would refuse it."""
    cyclers = {slot.channel for slot in find_slots(config) if slot.runs_own_schedule}
    driven = [each for each, channel in config.channels.items() if channel.control and each not in cyclers]
    if not driven:
        raise InputError(
            f"--procedure: {config.path} has no channel that can run one. Set control = true on a load or a supply."
        )
    table = validate(ProcedureTable, {"procedure": _located(name, config.path.parent)}, "--procedure")

    def running(procedure: ProcedureTable | None) -> RigConfig:
        changed = {each: config.channels[each].model_copy(update={"procedure": procedure}) for each in driven}
        return config.model_copy(update={"channels": config.channels | changed})

    for plan in plan_channels(running(None)):
        try:
            if plan.name in driven:
                plan.library.build(table, trusted=True)
        except InputError as error:
            raise InputError(f"--procedure, on {plan.name}: {error}") from None
    try:
        plan_channels(running(table))
    except InputError as error:
        raise RunError(f"{name} is refused. {error}") from None
    return running(table)


def _located(name: str, folder: Path) -> str:
    """The daemon looks for a file beside its config. One that is not there may be where the command was typed."""
    is_here = name.lower().endswith(".toml") and not os.path.lexists(folder / name) and os.path.lexists(name)
    return str(Path(name).absolute()) if is_here else name


def temporary_folder() -> tempfile.TemporaryDirectory[str]:
    is_ours_to_choose = not os.environ.get("TMPDIR") and os.access(ON_DISK, os.W_OK)
    return tempfile.TemporaryDirectory(prefix="bms-sim-", dir=ON_DISK if is_ours_to_choose else None)
