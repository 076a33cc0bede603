"""Sixteen single-precision numbers that a kernel treats as one, in the processor's vector units.

Numba vectorises only long, plain loops, and none with `exp` or `log`. `Lanes` says what is meant
instead, and LLVM maps it on whatever vectors the processor has. Lanes take +, −, × and ÷ with each
other and with numbers. All of this exists only inside compiled code.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, Final, TypeAlias

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gaiaphase.compiled import inlined

WIDTH: Final = 16
Lanes: TypeAlias = Any

_FLOATS, _INTS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)


class LanesType(types.Type):  # type: ignore[misc]
    """Numba's type of `Lanes`."""


_LANES = LanesType("Lanes")
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _vectors(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> list[Any]:
    """Arguments as vectors. A number goes into every lane."""
    vectors, first = [], ir.Constant(ir.IntType(32), 0)
    for kind, value in zip(kinds, values, strict=True):
        if kind != _LANES:
            single = context.cast(builder, value, kind, types.float32)
            value = builder.insert_element(ir.Constant(_FLOATS, None), single, first)
            value = builder.shuffle_vector(value, value, ir.Constant(_INTS, None))
        vectors.append(value)
    return vectors


def _lowering(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, values: build(
        builder, *_vectors(context, builder, signature.args, values)
    )


def _arithmetic(name: str, *operators: Callable[..., Any]) -> None:
    lower = _lowering(lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"]))
    for each in operators:
        type_callable(each)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
        for kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
            lower_builtin(each, *kinds)(lower)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv, operator.itruediv)


def _unary(build: Callable[..., Any], result: Any = _LANES) -> Any:
    return intrinsic(lambda _, a: (result(a), _lowering(build)))


def _call(builder: Any, name: str, result: Any, *values: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, values, **flags)


def _address(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
    array, index = signature.args[:2]
    if array.dtype != types.float32 or array.layout != "C":
        raise TypeError(f"lanes need a contiguous array of float32, not {array}")
    data = context.make_array(array)(context, builder, values[0]).data
    at = builder.gep(data, [context.cast(builder, values[1], index, types.intp)])
    return builder.bitcast(at, _FLOATS.as_pointer())


def _load(_: Any, array: Any, index: Any) -> Any:
    return _LANES(array, index), lambda *call: call[1].load(_address(*call), align=4, typ=_FLOATS)


def _store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> None:
        [vector] = _vectors(context, builder, signature.args[2:], values[2:])
        builder.store(vector, _address(context, builder, signature, values), align=4)

    return types.void(array, index, lanes), lower


def _choose(_: Any, a: Any, b: Any, above: Any, otherwise: Any) -> Any:
    return _LANES(a, b, above, otherwise), _lowering(
        lambda builder, a, b, *options: builder.select(builder.fcmp_ordered(">", a, b), *options)
    )


def _any_above(_: Any, a: Any, b: Any) -> Any:
    def build(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), _lowering(build)


def _sum(builder: Any, a: Any) -> Any:
    zero = ir.Constant(ir.FloatType(), -0.0)
    return _call(builder, "vector.reduce.fadd", zero.type, zero, a, fastmath=["reassoc"])


def _shifted(builder: Any, a: Any) -> Any:
    return builder.bitcast(builder.shl(builder.bitcast(a, _INTS), _INTS(23)), _FLOATS)


def _exponent(builder: Any, a: Any) -> Any:
    return builder.sitofp(builder.lshr(builder.bitcast(a, _INTS), _INTS(23)), _FLOATS)


def _mantissa(builder: Any, a: Any) -> Any:
    bits = builder.and_(builder.bitcast(a, _INTS), _INTS(2**23 - 1))
    return builder.bitcast(builder.or_(bits, _INTS(127 << 23)), _FLOATS)


load = intrinsic(_load)
"""load(array, index): the numbers from a flat index on."""
store = intrinsic(_store)
"""store(array, index, lanes or a number)."""
where_above = intrinsic(_choose)
"""where_above(a, b, x, y): x where a > b, and y elsewhere, also for NaN."""
any_above = intrinsic(_any_above)
filled = _unary(lambda _, a: a)
sqrt = _unary(lambda builder, a: _call(builder, "sqrt", _FLOATS, a))
total = _unary(_sum, types.float32)
highest = _unary(
    lambda builder, a: _call(builder, "vector.reduce.fmax", ir.FloatType(), a, fastmath=["nnan"]),
    types.float32,
)
_into_exponent, _exponent_of, _mantissa_of = map(_unary, (_shifted, _exponent, _mantissa))


@inlined
def maximum(a: Lanes, b: Lanes) -> Lanes:
    """b where a is NaN."""
    return where_above(a, b, a, b)


@inlined
def add(array: Any, index: int, lanes: Lanes) -> None:
    """Add to the numbers from a flat index on."""
    store(array, index, load(array, index) + lanes)


@inlined
def exp(x: Lanes) -> Lanes:
    """eˣ = 2ⁿ eʳ, with |r| < 0.35, to 2e-7. x is held within ±80, and NaN counts as −80."""
    x = maximum(x, -80.0)
    x = where_above(x, 80.0, 80.0, x)
    # Adding 1.5 × 2²³ rounds to a whole number, which then stands in the last bits.
    rounded = x * 1.4426950408889634 + (12582912.0 + 127)
    n = rounded - (12582912.0 + 127)
    r = x - n * 0.693359375 + n * 2.12194440e-4
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return series * _into_exponent(rounded)


@inlined
def log1p(x: Lanes) -> Lanes:
    """ln(1 + x) = n ln 2 + 2 artanh z, with |z| < 0.18, to 3e-7 of itself. NaN or x < 0 gives 0."""
    x = maximum(x, 0.0)
    whole = (1 + x) * 1.4142135623730951
    n, mantissa = _exponent_of(whole) - 127, _mantissa_of(whole) * 0.7071067811865476
    above = where_above(n, 0.5, mantissa - 1, x)
    z = above / (above + 2)
    square = z * z
    return n * 0.6931471805599453 + z * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))
