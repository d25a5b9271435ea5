"""The failure of a run, as against bad input."""


class RunError(Exception):
    """The input was sound but the work failed. The message is for the user; commands exit with status 1."""
