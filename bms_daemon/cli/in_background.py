"""A `bms-daemon` command that the dashboard runs for a browser. Give a scratch folder and the largest file first."""

import os
import resource
import shutil
import sys
from functools import partial

from bms_daemon.history.background import end_with_parent, give_way

if __name__ == "__main__":
    folder, most_bytes = sys.argv.pop(1), int(sys.argv.pop(1))
    give_way()
    end_with_parent(partial(shutil.rmtree, folder, ignore_errors=True))
    os.environ["TMPDIR"] = folder
    _, hard_limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    if hard_limit == resource.RLIM_INFINITY or most_bytes < hard_limit:
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, hard_limit))

    from bms_daemon.cli.main import main  # only now, as importing is much of the work

    main()
