"""How the kernel is compiled and cached."""

import gc
import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Without the runtime (_nrt) no call counts references to its arrays, which would cost more than the arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}
_PART_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}

_log = logging.getLogger(__name__)


def part(function: Function) -> Function:
    """Mark a function that only compiled code calls."""
    return cast(Function, numba.njit(**_PART_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Mark a part that is small, or whose loops gain from the caller's constants."""
    return cast(Function, numba.njit(forceinline=True, **_PART_OPTIONS)(function))


def compile_entry(function: Function, *examples: object) -> Function:
    """Compile, or load from the cache, for arguments like these. The result does not check its arguments' types."""
    # numba only notices edits to the file of the function itself, so the name carries a digest of all the others.
    function.__qualname__ = f"{function.__name__}_{_digest_of_sources()}"
    signature = tuple(numba.typeof(example) for example in examples)  # type: ignore[no-untyped-call]
    was_collecting = gc.isenabled()
    gc.disable()  # collections among the compiler's many objects take a tenth of its time
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function).compile(signature))
    except Exception as error:  # No writable folder, a full disk and a damaged cache each raise something else.
        _log.warning("Compiling the filter without its cache (%s). Set NUMBA_CACHE_DIR to an empty folder.", error)
        return cast(Function, numba.njit(**_OPTIONS)(function).compile(signature))
    finally:
        if was_collecting:
            gc.enable()


@cache
def _digest_of_sources() -> str:
    here = Path(__file__).parent
    cell = here.parents[1] / "cell"
    sources = [*sorted(here.glob("*.py")), cell / "tables.py", cell / "curves.py", here.parent / "tuning.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
