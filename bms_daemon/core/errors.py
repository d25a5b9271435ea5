"""Errors whose message is written for the user: bad input, and the failure of a run."""

from bms_drivers import InputError

__all__ = ["DataWarning", "InputError", "RunError"]


class RunError(Exception):
    """The input was sound but the work failed. The message is for the user; commands exit with status 1."""


class DataWarning(UserWarning):
    """A remark on data that is handed over as a bare table or stream, which has no place for one."""
