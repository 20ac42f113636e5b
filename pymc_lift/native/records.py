"""Named, mutable records that Python and compiled code share.

A record is a block of 8-byte slots, passed to compiled code as one pointer. Named
tuples would be copied field by field at each call and cannot be assigned to; jitclasses
cannot be cached on disk. The Python object keeps the arrays that it points to alive.
"""

import inspect
from array import array as packed_array
from collections.abc import Callable, Sequence
from typing import (
    Annotated,
    Any,
    ClassVar,
    SupportsFloat,
    SupportsInt,
    get_args,
    get_origin,
)

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)
from numpy.typing import ArrayLike

from pymc_lift.native.internals import (
    AttributeTemplate,
    BaseContext,
    Signature,
    make_array,
    populate_array,
)
from pymc_lift.native.memory import address_of

Vector = Annotated[np.ndarray, types.float64[::1]]
Table = Annotated[np.ndarray, types.float64[:, ::1]]
SingleVector = Annotated[np.ndarray, types.float32[::1]]
SingleTable = Annotated[np.ndarray, types.float32[:, ::1]]
Indices = Annotated[np.ndarray, types.int64[::1]]

_WORD = ir.IntType(64)
_SCALARS = {int: types.int64, bool: types.int64, float: types.float64}


class _RecordType(types.Type):
    """Numba's view of a record class: each field's first slot and type."""

    def __init__(self, name: str, fields: dict[str, tuple[int, types.Type]]) -> None:
        self.fields = fields
        super().__init__(name)


def _field_type(annotation: type) -> types.Type:
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    if get_origin(annotation) is list:
        return types.Array(get_args(annotation)[0]._numba_type_, 1, "C")
    return annotation._numba_type_ if issubclass(annotation, Record) else _SCALARS[annotation]


class _Field:
    """Python's access to one field. Each subclass stores one kind of value.

    Those without ``__get__`` are read straight from the record's ``__dict__``.
    """

    def __init__(self, name: str, slot: int, kind: types.Type) -> None:
        self.name, self.slot, self.kind = name, slot, kind


class _Nested(_Field):
    def __set__(self, record: "Record", value: "Record") -> None:
        record.__dict__[self.name], record._words[self.slot] = value, value.address


class _Integer(_Field):
    def __get__(self, record: "Record | None", owner: type | None = None) -> object:
        return self if record is None else record._words[self.slot]

    def __set__(self, record: "Record", value: SupportsInt) -> None:
        record._words[self.slot] = int(value)


class _Float(_Field):
    def __get__(self, record: "Record | None", owner: type | None = None) -> object:
        return self if record is None else record._floats[self.slot]

    def __set__(self, record: "Record", value: SupportsFloat) -> None:
        record._floats[self.slot] = float(value)  # type: ignore[call-overload]


class _Array(_Field):
    def __init__(self, name: str, slot: int, kind: types.Array) -> None:
        super().__init__(name, slot, kind)
        self.empty = np.zeros((0,) * kind.ndim, kind.dtype.name)

    def __set__(self, record: "Record", value: ArrayLike) -> None:
        array = np.ascontiguousarray(value, self.empty.dtype)
        if array.ndim != self.empty.ndim:
            raise TypeError(f"{self.name} takes {self.empty.ndim} dimensions")
        record.__dict__[self.name], words, slot = array, record._words, self.slot
        words[slot], words[slot + 1] = address_of(array), len(array)
        if array.ndim == 2:
            words[slot + 2] = array.shape[1]


class _List(_Field):
    def __set__(self, record: "Record", value: Sequence["Record"]) -> None:
        addresses = packed_array("q", [item.address for item in value])
        record.__dict__[self.name], record._held[self.slot] = list(value), addresses
        record._words[self.slot], record._words[self.slot + 1] = addresses.buffer_info()


def _field_class(kind: types.Type) -> type[_Field]:
    if isinstance(kind, types.Array):
        return _List if isinstance(kind.dtype, _RecordType) else _Array
    return {types.int64: _Integer, types.float64: _Float}.get(kind, _Nested)


class Record:
    """Base class of records. Annotate the fields; those not given are zero or empty.

    A field of this class itself holds any record, to be handed to the routine that knows it.
    """

    _numba_type_: ClassVar[_RecordType] = _RecordType("pymc_lift.Record", {})
    _slots: ClassVar[int]
    _setters: ClassVar[dict[str, Callable[["Record", object], None]]]
    _empty: ClassVar[dict[str, np.ndarray]]

    def __init_subclass__(cls) -> None:
        fields, cls._slots, cls._setters, cls._empty = {}, 0, {}, {}
        for name, annotation in inspect.get_annotations(cls).items():
            kind = _field_type(annotation)
            fields[name] = (cls._slots, kind)
            setattr(cls, name, field := _field_class(kind)(name, cls._slots, kind))
            cls._setters[name] = field.__set__  # type: ignore[attr-defined]
            if isinstance(field, _Array):
                cls._empty[name] = field.empty
            cls._slots += 1 + getattr(kind, "ndim", 0)
        cls._numba_type_ = _RecordType(f"{cls.__module__}.{cls.__name__}", fields)

    def __init__(self, **values: object) -> None:
        self.__dict__ = self._empty.copy()
        words = self._words = packed_array("q", bytes(8 * self._slots))
        self._floats = memoryview(words).cast("B").cast("d")
        self.address: int = words.buffer_info()[0]
        self._held: dict[int, object] = {}
        for name, value in values.items():
            if name not in self._setters:
                raise AttributeError(f"{type(self).__name__} has no field {name}")
            self._setters[name](self, value)

    def hold(self, owner: object) -> None:
        """Keep alive an object whose address the record stores."""
        self._held[id(owner)] = owner


register_model(_RecordType)(models.OpaqueModel)


@unbox(_RecordType)
def _unbox(_: _RecordType, obj: ir.Value, context: Any) -> NativeValue:
    address = context.pyapi.object_getattr_string(obj, "address")
    pointer = context.pyapi.long_as_voidptr(address)
    context.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record: _RecordType, name: str) -> types.Type | None:
        return record.fields[name][1] if name in record.fields else None


def _slot_pointer(builder: ir.IRBuilder, record: ir.Value, slot: int, content: ir.Type) -> ir.Value:
    words = builder.bitcast(record, _WORD.as_pointer())
    return builder.bitcast(builder.gep(words, [_WORD(slot)]), content.as_pointer())


@lower_getattr_generic(_RecordType)
def _read_field(
    context: BaseContext, builder: ir.IRBuilder, record: _RecordType, value: ir.Value, name: str
) -> ir.Value:
    slot, kind = record.fields[name]
    if not isinstance(kind, types.Array):
        return builder.load(_slot_pointer(builder, value, slot, context.get_value_type(kind)))
    array = make_array(kind)(context, builder)
    data = builder.load(_slot_pointer(builder, value, slot, array.data.type))
    shape = [
        builder.load(_slot_pointer(builder, value, slot + 1 + axis, _WORD))
        for axis in range(kind.ndim)
    ]
    item = _WORD(getattr(kind.dtype, "bitwidth", 64) // 8)
    strides = [builder.mul(length, item) for length in shape[1:]] + [item]
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=item, meminfo=None)
    return array._getvalue()


@lower_setattr_generic(_RecordType)
def _write_field(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    args: Sequence[ir.Value],
    name: str,
) -> None:
    slot, kind = signature.args[0].fields[name]
    value = context.cast(builder, args[1], signature.args[1], kind)
    builder.store(value, _slot_pointer(builder, args[0], slot, value.type))
