"""A cache line of floats as one value, for the loops that every bounce runs over a state.

LLVM vectorises for long arrays: it tests for overlap, takes 32 entries a turn and ends with two
more loops for the rest. On tens of entries, that costs more than the arithmetic. The parts of a
state are padded to whole lines, so a loop over `Lanes` needs none of it. Nothing checks bounds.
"""

import operator
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from pymc_lift.native.compiler import Typed, operation
from pymc_lift.native.internals import BaseContext, Context, DataModelManager, Signature, cgutils
from pymc_lift.native.memory import LINE

_INDEX = ir.IntType(32)
_FLOATS, _WORDS = ir.VectorType(ir.DoubleType(), LINE), ir.VectorType(ir.IntType(64), LINE)


class Lanes(types.Type):
    """The type of such a value."""


_LANES = Lanes("pymc_lift.Lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: types.Type) -> None:
        super().__init__(manager, kind, _FLOATS)


def _spread(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Repeat a number in every lane. Lanes stay as they are."""
    if value.type == _FLOATS:
        return value
    first = builder.insert_element(ir.VectorType(value.type, LINE)(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LINE)(None))


def _reduce(builder: ir.IRBuilder, name: str, *arguments: ir.Value, **flags: object) -> ir.Value:
    kind = ir.FunctionType(arguments[-1].type.element, [given.type for given in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.{name}")
    return builder.call(function, arguments, **flags)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _FLOATS.as_pointer())


@operation
def load(_: Context, array: types.Type, start: types.Type) -> Typed:
    """Return the lanes that begin at ``array[start]``."""
    return _LANES(array, types.int64), lambda *call: call[1].load(_address(*call), align=8)


@operation
def store(_: Context, array: types.Type, start: types.Type, lanes: types.Type) -> Typed:
    """Write the lanes that begin at ``array[start]``."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, _LANES), generate


@operation
def zeros(_: Context) -> Typed:
    """Return lanes of zeros."""
    return _LANES(), lambda *_: _FLOATS(None)


@operation
def total(_: Context, lanes: types.Type) -> Typed:
    """Return the sum of the lanes."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        zero = ir.DoubleType()(0.0)
        return _reduce(builder, f"fadd.v{LINE}f64", zero, args[0], fastmath=("reassoc", "nsz"))

    return types.float64(_LANES), generate


@operation
def at_least(_: Context, lanes: types.Type, floor: types.Type) -> Typed:
    """Raise each lane to a floor. NaN gives way to the floor too."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        floors = _spread(builder, args[1])
        return builder.select(builder.fcmp_ordered(">", args[0], floors), args[0], floors)

    return _LANES(_LANES, types.float64), generate


@operation
def by_sign(_: Context, lanes: types.Type, above: types.Type, below: types.Type) -> Typed:
    """Take ``above`` where a lane is positive, and ``below`` elsewhere."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", args[0], _FLOATS(None)), *args[1:])

    return _LANES(_LANES, _LANES, _LANES), generate


def _marking(comparison: str) -> Typed:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        marks = builder.bitcast(builder.fcmp_ordered(comparison, *args), ir.IntType(LINE))
        return builder.zext(marks, _WORDS.element)

    return types.int64(_LANES, _LANES), generate


@operation
def mark_greater(_: Context, left: types.Type, right: types.Type) -> Typed:
    """Return a word whose bit i tells whether lane i is greater on the left."""
    return _marking(">")


@operation
def mark_unequal(_: Context, left: types.Type, right: types.Type) -> Typed:
    """Return a word whose bit i tells whether the two lanes i differ."""
    return _marking("!=")


@operation
def keep_larger(
    _: Context, best: types.Type, lanes: types.Type, first: types.Type, mask: types.Type
) -> Typed:
    """Return the larger of ``best`` and of lanes whose ``mask`` bits count up from ``first``.

    Positive floats are ordered like their bits, so one maximum finds a value and its place.
    The lanes must hold no NaN, whose sign differs between processors.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        old, new = (builder.bitcast(given, _WORDS) for given in args[:2])
        places = builder.add(_spread(builder, args[2]), _WORDS(list(range(LINE))))
        new = builder.or_(builder.and_(new, _spread(builder, builder.not_(args[3]))), places)
        larger = builder.select(builder.icmp_signed(">", new, old), new, old)
        return builder.bitcast(larger, _FLOATS)

    return _LANES(_LANES, _LANES, types.int64, types.int64), generate


@operation
def largest_bits(_: Context, lanes: types.Type) -> Typed:
    """Return the bits of the largest lane that `keep_larger` has kept."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return _reduce(builder, f"smax.v{LINE}i64", builder.bitcast(args[0], _WORDS))

    return types.int64(_LANES), generate


def _define(operation: Callable[..., object], instruction: str) -> None:
    """Give lanes an arithmetic operator, with lanes or a float on its left."""

    @type_callable(operation)
    def infer(_: Context) -> Callable[[types.Type, types.Type], types.Type | None]:
        return lambda left, right: _LANES if right == _LANES else None

    @lower_builtin(operation, _LANES, _LANES)
    @lower_builtin(operation, types.float64, _LANES)
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return getattr(builder, instruction)(_spread(builder, args[0]), args[1], flags=["contract"])


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
