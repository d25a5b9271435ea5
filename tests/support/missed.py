"""Bounds that are wanted but not met. Each stands beside the bound that is, and fails once it is met too."""

import pytest


def missed(values, measured: str):
    """A case for `parametrize`."""
    mark = pytest.mark.xfail(strict=True, raises=AssertionError, reason=measured)
    return pytest.param(*values if isinstance(values, tuple) else [values], marks=mark)
