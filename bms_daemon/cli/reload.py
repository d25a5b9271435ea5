"""`bms-daemon reload`."""

import sys

from bms_daemon.cli.rig_arguments import ConfigPath
from bms_daemon.core.errors import InputError, RunError

ANSWER_S = 300.0


def reload(config: ConfigPath) -> None:
    """Apply an edited config to the running daemon. Channels that are as they were are left alone."""
    from bms_daemon.rig.config.salvage import salvage_config
    from bms_daemon.rig.draft import Changes
    from bms_daemon.rig.links.local_socket import ask_daemon, daemon_listens

    rig = salvage_config(config)  # it is for the daemon to judge the file, as its own user
    if not daemon_listens(rig.state_dir):
        raise RunError(
            f"{config}: no daemon answers ({rig.state_dir}). Start it with `bms-daemon run`, or ask as its user or "
            "group. If state_dir has been edited, put it back or restart the daemon."
        )
    answer = ask_daemon(rig, "reload", wait_s=ANSWER_S)
    if "refusal" in answer:
        raise InputError(answer["refusal"])
    if "changes" not in answer:
        problem = answer.get("error", "the daemon gave no answer, and may yet reload. See `bms-daemon status`.")
        raise RunError(f"{config}: {problem}")
    changes = Changes.model_validate(answer["changes"])
    print(*changes.lines(), sep="\n")
    for warning in changes.warnings:
        print(f"warning: {warning}", file=sys.stderr)
