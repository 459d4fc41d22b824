"""A SIMD vector of sixteen float32 values, as a Numba type.

Numba's auto-vectoriser cannot keep a running minimum or sort in registers, so these few operations are spelled in
LLVM. It maps them to one AVX-512 register, two of AVX2, or four of NEON.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 16
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(32), WIDTH)
Vector = Any  # what these operations take and return, inside a kernel


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="raybary.Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_VECTOR = _VectorType()


def _operation(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a Numba function of `emit(builder, *values)`. A parameter of None is a flat array and takes any type."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if parameters[0] is None:
                values = (_address(context, builder, signature.args[0], *values[:2]), *values[2:])
            return emit(builder, *values)

        def typed(*given: Any) -> Any:
            return result(*(want or got for want, got in zip(parameters, given, strict=True))), lower

        # Numba reads the number of arguments from the typing function's signature.
        by_count = {
            1: lambda context, a: typed(a),
            2: lambda context, a, b: typed(a, b),
            3: lambda context, a, b, c: typed(a, b, c),
        }
        return intrinsic(by_count[len(parameters)])

    return decorate


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    view = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(WIDTH - 1))):
            cgutils.do_boundscheck(context, builder, end, view.nitems)
    return builder.bitcast(builder.gep(view.data, [index]), _FLOATS.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(_BITS, order))


def _repeat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, ir.IntType(32)(0)), empty, [0] * WIDTH)


def _least(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), first, second)


def _ordered(builder: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """Compared as integers, which orders keys alike and keeps their tags when the processor flushes denormals."""
    first, second = builder.bitcast(first, _BITS), builder.bitcast(second, _BITS)
    below = builder.icmp_signed("<", first, second)
    low, high = builder.select(below, first, second), builder.select(below, second, first)
    return builder.bitcast(low, _FLOATS), builder.bitcast(high, _FLOATS)


def _merge(builder: Any, keys: Any, span: int, *, descending: bool = False) -> Any:
    """One phase of a bitonic sorting network: runs of `span` lanes come out sorted, in alternate directions."""
    stride = span // 2
    while stride:
        low, high = _ordered(builder, keys, _shuffle(builder, keys, keys, [lane ^ stride for lane in range(WIDTH)]))
        takes_high = [bool(lane & stride) ^ bool(lane & span) ^ descending for lane in range(WIDTH)]
        keys = _shuffle(builder, low, high, [lane + WIDTH * takes_high[lane] for lane in range(WIDTH)])
        stride //= 2
    return keys


repeat = _operation(_VECTOR, types.float32)(_repeat)
minimum = _operation(_VECTOR, _VECTOR, _VECTOR)(_least)


@_operation(_VECTOR, None, types.intp)
def load(builder: Any, address: Any) -> Any:
    return builder.load(address, align=4)


@_operation(types.none, None, types.intp, _VECTOR)
def store(builder: Any, address: Any, values: Any) -> Any:
    builder.store(values, address, align=4)
    return ir.Constant(ir.IntType(8).as_pointer(), None)


@_operation(_VECTOR, _VECTOR, types.float32, _VECTOR)
def add_product(builder: Any, total: Any, factor: Any, values: Any) -> Any:
    product = builder.fmul(_repeat(builder, factor), values, flags=["contract"])
    return builder.fadd(total, product, flags=["contract"])


@_operation(_VECTOR, _VECTOR, _VECTOR)
def subtract(builder: Any, first: Any, second: Any) -> Any:
    return builder.fsub(first, second)


@_operation(_VECTOR, _VECTOR, _VECTOR)
def add_square(builder: Any, total: Any, values: Any) -> Any:
    return builder.fadd(total, builder.fmul(values, values, flags=["contract"]), flags=["contract"])


@_operation(_VECTOR, _VECTOR, _VECTOR)
def square_over(builder: Any, values: Any, divisors: Any) -> Any:
    return builder.fdiv(builder.fmul(values, values), divisors)


@_operation(types.float32, _VECTOR)
def lowest(builder: Any, values: Any) -> Any:
    for stride in (8, 4, 2, 1):
        values = _least(builder, values, _shuffle(builder, values, values, [lane ^ stride for lane in range(WIDTH)]))
    return builder.extract_element(values, ir.IntType(32)(0))


@_operation(_VECTOR, _VECTOR, types.int32, types.int32)
def tag(builder: Any, values: Any, mask: Any, first: Any) -> Any:
    """Keys: values, none negative, whose bits under `mask` give way to the numbers first, first + 1, and so on."""
    numbers = builder.add(_repeat(builder, first), ir.Constant(_BITS, list(range(WIDTH))))
    kept = builder.and_(builder.bitcast(values, _BITS), _repeat(builder, builder.not_(mask)))
    return builder.bitcast(builder.or_(kept, numbers), _FLOATS)


@_operation(_VECTOR, _VECTOR, _VECTOR)
def lower_keys(builder: Any, first: Any, second: Any) -> Any:
    return _ordered(builder, first, second)[0]


@_operation(_VECTOR, _VECTOR, _VECTOR)
def higher_keys(builder: Any, first: Any, second: Any) -> Any:
    return _ordered(builder, first, second)[1]


@_operation(_VECTOR, _VECTOR, _VECTOR, types.int32)
def from_key_on(builder: Any, values: Any, keys: Any, first: Any) -> Any:
    """The values, but infinite where the key's bits are below `first`."""
    below = builder.icmp_signed("<", builder.bitcast(keys, _BITS), _repeat(builder, first))
    return builder.select(below, ir.Constant(_FLOATS, [float("inf")] * WIDTH), values)


@_operation(types.int32, _VECTOR)
def lowest_key(builder: Any, keys: Any) -> Any:
    """Its bits."""
    for stride in (8, 4, 2, 1):
        keys = _ordered(builder, keys, _shuffle(builder, keys, keys, [lane ^ stride for lane in range(WIDTH)]))[0]
    return builder.extract_element(builder.bitcast(keys, _BITS), ir.IntType(32)(0))


@_operation(_VECTOR, _VECTOR, _VECTOR)
def lowest_keys_sorted(builder: Any, first: Any, second: Any) -> Any:
    """The lowest 16 of 32 keys, rising."""
    for span in (2, 4, 8, 16):
        first, second = _merge(builder, first, span), _merge(builder, second, span, descending=True)
    return _merge(builder, _ordered(builder, first, second)[0], WIDTH)
