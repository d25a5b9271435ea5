"""Arithmetic on whole state vectors, as SIMD instructions.

numba does not vectorise loops this short, and the covariance algebra is several times faster with it.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir  # type: ignore[import-untyped]
from numba import extending, types

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel.layout import WIDTH

Operation = Callable[[Floats, float, Floats, int], None]

_NARROW = 4


def _in_place(combine: str | None) -> Operation:
    """Make `f(out, factor, other, size)`: `out = combine(out, factor * other)`, or just the product for None.

    It works on the first `size` entries at least, and on the first `WIDTH` at most.
    """

    def emit(builder: Any, width: int, out: Any, factor: Any, other: Any) -> None:
        vector, index = ir.VectorType(ir.DoubleType(), width), ir.IntType(32)
        out, other = builder.bitcast(out, vector.as_pointer()), builder.bitcast(other, vector.as_pointer())
        first = builder.insert_element(vector(None), factor, index(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(index, width)(None))
        result = builder.fmul(factors, builder.load(other, align=8), flags=["contract"])
        if combine:
            result = getattr(builder, combine)(builder.load(out, align=8), result, flags=["contract"])
        builder.store(result, out, align=8)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, other = (context.make_array(signature.args[at])(context, builder, arguments[at]).data for at in (0, 2))
        with builder.if_else(builder.icmp_signed("<=", arguments[3], arguments[3].type(_NARROW))) as branches:
            for branch, width in zip(branches, (_NARROW, WIDTH), strict=True):
                with branch:
                    emit(builder, width, out, arguments[1], other)
        return context.get_dummy_value()

    def typed(_context: Any, out: Any, factor: Any, other: Any, size: Any) -> Any:
        return types.void(out, types.float64, other, types.intp), generate

    return cast(Operation, extending.intrinsic(typed))


assign = _in_place(None)
add = _in_place("fadd")
multiply = _in_place("fmul")
