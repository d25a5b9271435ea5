"""Arithmetic on whole state vectors, as SIMD instructions.

numba does not vectorise loops this short, and the covariance algebra is several times faster with it.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir  # type: ignore[import-untyped]
from numba import extending, types

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel.compiling import inlined
from bms_daemon.estimation.kernel.layout import WIDTH

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def _in_place(operation: str) -> Callable[[Floats, float, Floats], None]:
    """Make `f(out, factor, other)`, which does `out = operation(out, factor * other)` on the first `WIDTH` entries."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, other = (
            builder.bitcast(
                context.make_array(signature.args[at])(context, builder, arguments[at]).data, _VECTOR.as_pointer()
            )
            for at in (0, 2)
        )
        factor = builder.insert_element(_VECTOR(None), arguments[1], ir.IntType(32)(0))
        factors = builder.shuffle_vector(factor, factor, ir.VectorType(ir.IntType(32), WIDTH)(None))
        product = builder.fmul(factors, builder.load(other, align=8), flags=["contract"])
        builder.store(
            getattr(builder, operation)(builder.load(out, align=8), product, flags=["contract"]), out, align=8
        )
        return context.get_dummy_value()

    def typed(_context: Any, out: Any, factor: Any, other: Any) -> Any:
        return types.void(out, types.float64, other), generate

    return cast(Callable[[Floats, float, Floats], None], extending.intrinsic(typed))


add = _in_place("fadd")
multiply = _in_place("fmul")


@inlined
def clear(vector: Floats) -> None:
    for index in range(WIDTH):
        vector[index] = 0.0
