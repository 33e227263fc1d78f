"""C functions whose cache is stamped with the files of this folder as well."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...core.kernels import jit
from ..kernels.records import CFunction

_DIGEST = jit.digest(Path(__file__).parent)


def c_function(function: Callable[..., Any]) -> CFunction:
    """As `kernels.records.CFunction`."""
    function.__qualname__ += f"_{_DIGEST}"
    return CFunction(function)
