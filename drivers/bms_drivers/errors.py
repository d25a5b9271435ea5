"""Errors whose message is written for the user and shown without a traceback."""


class InputError(ValueError):
    """A bad file, key, row or option. The message names it and the cure; commands exit with status 2."""


class DeviceError(Exception):
    """An instrument could not be reached, or gave no usable answer. The message names the likely cause."""


class SetPointError(DeviceError):
    """A set point that the instrument cannot serve. Nothing was written."""


class OutputOffError(DeviceError):
    """The output was to be adjusted, but something else has switched it off. Nothing was written."""


class NoNewSampleError(DeviceError):
    """The device answers, but has measured nothing new, as with a cycler's idle channel. That is no fault."""
