"""A digest of a function's code and of the data that it reaches.

Equal digests let a checkpoint resume after a short check. Unequal ones only call for a longer
check, so whatever cannot be digested is safe: it costs time, and refuses nothing.
"""

import dis
import functools
import importlib.util
import itertools
import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType

import pandas as pd
from joblib.hashing import NumpyHasher

_LIBRARIES = [
    Path(folder).resolve()
    for folder in (
        sysconfig.get_path("stdlib"),
        site.getusersitepackages(),
        *site.getsitepackages(),
    )
] + [Path(__file__).resolve().parents[1]]
# What a class records about its own source, or Python adds to it.
_BOOKKEEPING = {"__dict__", "__doc__", "__firstlineno__", "__module__", "__weakref__", "_abc_impl"}
_BOOKKEEPING |= {"__annotations__", "__dataclass_fields__", "__dataclass_params__", "__slotnames__"}


def fingerprint(function: object) -> str | None:
    """The digest, which ignores comments, layout and the names of local variables; or None."""
    try:
        return _Hasher().hash(function)
    except Exception:  # it reaches something that has no pickle, such as an open file
        return None


@functools.cache
def _is_library_file(file: str) -> bool:
    return any(Path(file).resolve().is_relative_to(folder) for folder in _LIBRARIES)


def _is_library(name: str | None) -> bool:
    """Whether a module is installed, and so is known by its name and not by its contents."""
    top = (name or "__main__").partition(".")[0]
    if top == "__main__" or top in sys.builtin_module_names:
        return top != "__main__"
    if top in sys.modules:
        file = getattr(sys.modules[top], "__file__", None)
    else:
        file = getattr(importlib.util.find_spec(top), "origin", None)
    return file is not None and _is_library_file(file)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of the code, and of the functions within it."""
    for instruction in dis.get_instructions(code):
        if instruction.opname not in ("NOP", "EXTENDED_ARG"):
            yield instruction
        if isinstance(instruction.argval, CodeType):
            yield from _instructions(instruction.argval)


def _meaning(function: FunctionType) -> tuple[object, ...]:
    """A function's instructions and defaults, and the outside values that it reads."""
    code = function.__code__
    steps = list(_instructions(function.__code__))
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    closure = {name: cell.cell_contents for name, cell in cells}
    read = {}
    for step, following in itertools.pairwise(steps):
        if step.opname == "IMPORT_NAME" and not _is_library(step.argval):
            raise LookupError(f"The module {step.argval} is not loaded until the function runs.")
        scope = {"LOAD_GLOBAL": function.__globals__, "LOAD_DEREF": closure}.get(step.opname, {})
        if scope and step.argval in scope:
            value = scope[step.argval]
            # A list that is only added to is a log, not an input.
            if type(value) is not list or following.argval != "append":
                read[step.argval] = value
    listing = [
        (step.opname, step.arg if "FAST" in step.opname else step.argval)
        for step in steps
        if not isinstance(step.argval, CodeType)
    ]
    return listing, read, function.__defaults__, function.__kwdefaults__, vars(function)


class _Hasher(NumpyHasher):
    """joblib's hash, but with the user's functions, classes and modules taken by content."""

    def __init__(self) -> None:
        super().__init__("sha1")
        self.seen: dict[int, tuple[int, object]] = {}

    def save(self, thing: object) -> None:
        if isinstance(thing, pd.DataFrame | pd.Series):  # their pickles show how they were built
            frame = pd.DataFrame(thing)
            kinds = [(str(kind), list(getattr(kind, "categories", ()))) for kind in frame.dtypes]
            thing = list(frame), kinds, pd.util.hash_pandas_object(frame).to_numpy()
        elif isinstance(thing, set | frozenset):  # their order changes with each start of Python
            thing = type(thing).__name__, sorted(_Hasher().hash(item) for item in thing)
        elif id(thing) in self.seen:
            thing = "seen", self.seen[id(thing)][0]
        elif (content := _content(thing)) is not None:
            self.seen[id(thing)] = len(self.seen), thing  # held, so that its id stays its own
            thing = content
        super().save(thing)


def _content(thing: object) -> object:
    """What stands for an object whose pickle would not do; else None."""
    if isinstance(thing, FunctionType):
        if not _is_library(thing.__globals__.get("__name__")):
            return _meaning(thing)
        # A library's decorator may hold a function of the user's.
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        return thing.__module__, thing.__qualname__, cells
    if isinstance(thing, ModuleType):
        if _is_library(thing.__name__):
            return thing.__name__
        return {name: value for name, value in vars(thing).items() if name[:2] != "__"}
    if isinstance(thing, type):
        if _is_library(thing.__module__):
            return None
        return thing.__bases__, {k: v for k, v in vars(thing).items() if k not in _BOOKKEEPING}
    return _instance_content(thing)


def _instance_content(thing: object) -> object:
    """What a wrapper holds, or an object's state without its cached properties; else None."""
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, functools.cached_property):
        return [thing.func]
    if isinstance(thing, MappingProxyType):
        return dict(thing)
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    state = getattr(thing, "__dict__", None)
    if not state or isinstance(thing, MethodType):  # which shows its function's, without its owner
        return None
    if callable(thing) and "__wrapped__" in state:  # such as functools.cache
        return [state["__wrapped__"]]
    if cached := _cached_names(thing.__class__):  # these fill up with use
        return type(thing), {name: value for name, value in state.items() if name not in cached}
    return None


def _cached_names(kind: type) -> set[str]:
    return {
        name
        for base in kind.__mro__
        for name, member in vars(base).items()
        if isinstance(member, functools.cached_property)
    }
