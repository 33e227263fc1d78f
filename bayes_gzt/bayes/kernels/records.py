"""How a model reaches machine code that was compiled once for all models.

A *record* is a dataclass whose fields a kernel reads by name: numbers, arrays as flat pointers, and
other records. A *stage* is a C function with the record that it works on. Stages call each other
by address, so a model compiles only those that it needs, and a stage may also be written in Python.
"""

import ctypes
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Self, SupportsInt, get_type_hints

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr

from ...core.arrays import Floats, Ints
from ...core.kernels import jit
from ...core.kernels.algebra import add, dot
from ...core.kernels.signatures import Builder, Context, Intrinsic, Signature, Type, Value, Values
from ...core.kernels.simd import Pointer, at, primitive
from ...families.kernels import compiling

_DIGEST = compiling.DIGEST + jit.digest(Path(__file__).parent)
_ELEMENTS: dict[object, str] = {Floats: "float64", Ints: "int64"}
_QUAD_BYTES = 32

_fields: Callable[[Any], dict[str, Any]] = cache(get_type_hints)


def in_quads(size: SupportsInt) -> int:
    """A length, rounded up to whole quads."""
    return -(-int(size) // 4) * 4


def zeros(size: SupportsInt, rows: SupportsInt = 1) -> Floats:
    """A flat array that kernels may read as quads: aligned, and with each row padded."""
    length = int(rows) * in_quads(size)
    room = np.zeros(length + 4)
    first = -room.ctypes.data % _QUAD_BYTES // room.itemsize
    return room[first : first + length]


def padded(values: Floats) -> Floats:
    """A vector or a matrix, laid out as by `zeros`."""
    rows, size = np.atleast_2d(values).shape
    flat = zeros(size, rows)
    flat.reshape(rows, in_quads(size))[:, :size] = values
    return flat


@dataclass(frozen=True, eq=False)
class Record:
    """In memory, a word for each field. A field that is None is a null pointer."""

    @cached_property
    def _words(self) -> tuple[Ints, list[np.ndarray]]:
        """The words, and the arrays that they point to, which must live as long."""
        fields = _fields(type(self))
        words = np.zeros(len(fields), np.int64)
        arrays = []
        for i, (name, annotation) in enumerate(fields.items()):
            value = getattr(self, name)
            if annotation in _ELEMENTS:
                arrays.append(np.ascontiguousarray(value, _ELEMENTS[annotation]))
                words[i] = arrays[-1].ctypes.data
            elif annotation is float:
                words.view(float)[i] = value
            elif annotation in (int, bool):
                words[i] = value
            elif isinstance(value, Record):
                words[i] = value.address
        return words, arrays

    @property
    def address(self) -> int:
        """Where the words lie."""
        return int(self._words[0].ctypes.data)


class _RecordType(types.Opaque):
    def __init__(self, kind: type[Record]) -> None:
        self.kind = kind
        super().__init__(f"{kind.__module__}.{kind.__name__}")


def _numba_type(annotation: Any) -> Type:
    """For the annotation of a field or an argument. `Kind | None` counts as `Kind`."""
    if annotation in _ELEMENTS:
        return types.CPointer(getattr(types, _ELEMENTS[annotation]))
    if annotation in (int, bool, float):
        return types.float64 if annotation is float else types.int64
    return _RecordType(getattr(annotation, "__args__", [annotation])[0])


extending.register_model(_RecordType)(extending.models.OpaqueModel)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record: _RecordType, name: str) -> Type:
        return _numba_type(_fields(record.kind)[name])


@lower_getattr_generic(_RecordType)
def _load(context: Context, builder: Builder, record: _RecordType, base: Value, name: str) -> Value:
    fields = _fields(record.kind)
    place = list(fields).index(name)
    words = builder.bitcast(base, context.get_value_type(_numba_type(fields[name])).as_pointer())
    word = builder.load(builder.gep(words, [ir.IntType(64)(place)]))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))  # so it can leave a loop
    return word


class CFunction:
    """A function with the C types of its annotations, which is compiled when first needed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        function.__qualname__ += f"_{_DIGEST}"

    @cached_property
    def _compiled(self) -> Any:
        *arguments, result = map(_numba_type, inspect.get_annotations(self._function).values())
        return jit.c_entry(self._function, result(*arguments))

    @property
    def address(self) -> int:
        """Where its machine code lies."""
        return int(self._compiled.address)


_STAGE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)


@dataclass(frozen=True, eq=False)
class Stage(Record):
    """A function of a record. It returns a log-density, which is not finite after a failure."""

    function: int
    record: Record | None
    callback: object = None  # keeps a Python function's address valid

    @classmethod
    def compiled(cls, function: CFunction, record: Record) -> Self:
        """A stage in machine code."""
        return cls(function.address, record)

    @classmethod
    def in_python(cls, function: Callable[[], float], errors: list[Exception]) -> Self:
        """A stage in Python. No exception can pass through machine code, so `errors` gets it.

        Nor could Ctrl-C, so such a stage must not run in the main thread.
        """

        def guarded(_: int) -> float:
            try:
                with np.errstate(all="ignore"):
                    return math.nan if errors else float(function())
            except Exception as error:
                errors.append(error)
                return math.nan

        callback = _STAGE(guarded)
        return cls(ctypes.cast(callback, ctypes.c_void_p).value or 0, None, callback)

    def __call__(self) -> float:
        """Run it from Python, without holding the interpreter."""
        return float(_STAGE(self.function)(self.record and self.record.address))


@primitive
def present(_: object, record: Type) -> Intrinsic:
    """Whether a field holds a record, and not None."""

    def generate(context: Context, builder: Builder, sig: Signature, args: Values) -> Value:
        return builder.icmp_unsigned("!=", args[0], args[0].type(None))

    return types.boolean(record), generate


@primitive
def _call(_: object, function: Type, record: Type) -> Intrinsic:
    def generate(context: Context, builder: Builder, sig: Signature, args: Values) -> Value:
        kind = ir.FunctionType(ir.DoubleType(), [args[1].type])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), [args[1]])

    return types.float64(types.int64, record), generate


@jit.kernel
def run(stage: Stage) -> float:
    """Run a stage from a kernel."""
    return _call(stage.function, stage.record)  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Matrix(Record):
    """A matrix M. The vectors that lie along its rows must come from `zeros` or `padded`."""

    entries: Floats
    rows: int
    width: int  # of a row, with its padding

    @classmethod
    def of(cls, values: Floats) -> Self:
        """A copy of an array."""
        return cls(padded(values), len(values), in_quads(values.shape[1]))


@jit.kernel
def times(m: Matrix, v: Pointer, out: Pointer) -> None:
    """out = Mv."""
    for i in range(m.rows):
        out[i] = dot(at(m.entries, i * m.width), v, m.width)


@jit.kernel
def add_rows(m: Matrix, weights: Pointer, out: Pointer) -> None:
    """out += M' weights."""
    for i in range(m.rows):
        add(out, weights[i], at(m.entries, i * m.width), m.width)
