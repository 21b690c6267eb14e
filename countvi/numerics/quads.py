"""Four neighbouring numbers at once, for use inside kernels: the width of a cubic spline's band.

The compiler vectorises long loops by itself, but not four statements in a row.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_QUAD = ir.VectorType(ir.DoubleType(), 4)
_FLAGS = ("contract",)


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), _QUAD.as_pointer())


def _vector(builder: Any, values: list[Any]) -> Any:
    out = ir.Constant(_QUAD, ir.Undefined)
    for at, value in enumerate(values):
        out = builder.insert_element(out, value, ir.IntType(32)(at))
    return out


def _unpacked(builder: Any, quad: Any) -> Any:
    return _vector(builder, [builder.extract_value(quad, at) for at in range(4)])


def _add_to(_: Any, array: Any, at: Any, scale: Any, quad: Any) -> Any:
    """array[at : at + 4] += scale × quad."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        address = _address(context, builder, signature.args[0], *given[:2])
        more = builder.fmul(
            _vector(builder, [given[2]] * 4), _unpacked(builder, given[3]), flags=_FLAGS
        )
        builder.store(
            builder.fadd(builder.load(address, align=8), more, flags=_FLAGS), address, align=8
        )
        return context.get_dummy_value()

    return types.none(array, types.intp, types.float64, quad), generate


def _add_from(_: Any, array: Any, at: Any, scale: Any, quad: Any) -> Any:
    """quad + scale × array[at : at + 4]."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        read = builder.load(_address(context, builder, signature.args[0], *given[:2]), align=8)
        more = builder.fmul(_vector(builder, [given[2]] * 4), read, flags=_FLAGS)
        total = builder.fadd(_unpacked(builder, given[3]), more, flags=_FLAGS)
        each = [builder.extract_element(total, ir.IntType(32)(at)) for at in range(4)]
        return context.make_tuple(builder, signature.return_type, each)

    return quad(array, types.intp, types.float64, quad), generate


add_to: Any = intrinsic(_add_to)
add_from: Any = intrinsic(_add_from)
