"""Errors whose message is written for the user: bad input, and the failure of a run."""

from bms_drivers import InputError

__all__ = ["InputError", "RunError"]


class RunError(Exception):
    """The input was sound but the work failed. The message is for the user; commands exit with status 1."""
