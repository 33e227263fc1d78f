"""A model's components as variables of its PyMC model, computed by the code of `components()`."""

import secrets
from collections.abc import Callable, Sequence
from weakref import WeakValueDictionary

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from ..core.arrays import Floats, Ints
from ..design.design import Design
from ..inference.components import Components
from . import labels
from .density_op import DIGEST, Storage


class _Numbered:
    """Components that compiled code finds by a number, as in `density_op`."""

    def __init__(self, design: Design, number: int) -> None:
        self.design = design
        self.number = number
        self.components = Components(design)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[Design, int]]:
        return _numbered, (self.design, self.number)


_KNOWN = WeakValueDictionary[int, _Numbered]()


def _numbered(design: Design, number: int) -> _Numbered:
    return _KNOWN.setdefault(number, _Numbered(design, number))


def _values(label: Ints, phi: Floats) -> Floats:
    return np.array(_KNOWN[int(label[0])].components.values(phi[None])[0], float)


class ComponentValues(Op):
    """From a label (1,) and φ (k,) to every component. It has no gradient."""

    __props__ = ("numbered",)
    gufunc_signature = "(l),(k)->(c)"

    def __init__(self, numbered: _Numbered) -> None:
        self.numbered = numbered
        self.count = len(numbered.components.names)

    def make_node(self, label: Variable, phi: Variable) -> Apply:
        return Apply(self, [label, phi], [pt.tensor(dtype="float64", shape=(self.count,))])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Storage) -> None:
        outputs[0][0] = _values(*inputs)

    def infer_shape(self, *_: object) -> list[tuple[int]]:
        return [(self.count,)]


@register_funcify_and_cache_key(ComponentValues)
def _compile(op: ComponentValues, node: Apply, **_: object) -> tuple[Callable[..., object], str]:
    @numba_njit(fastmath=False)
    def component_values(label: Ints, phi: Floats) -> Floats:
        with numba.objmode(values="float64[::1]"):
            values = _values(label, phi)
        return values

    component_values.numbered = op.numbered  # nutpie keeps this function, but not the graph
    return component_values, f"ComponentValues_{DIGEST}"


def add_components(design: Design, phi: TensorVariable) -> None:
    """Add each component that it lacks to the current PyMC model."""
    numbered = _numbered(design, secrets.randbits(62))
    values = ComponentValues(numbered)(pt.constant(np.array([numbered.number])), phi)
    for i, name in enumerate(numbered.components.names):
        variable = labels.component_name(design, name)
        if variable not in pm.modelcontext(None).named_vars:
            pm.Deterministic(variable, values[i])
