"""Entry points whose cache is stamped with the files of this folder."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...core.kernels import jit

DIGEST = jit.digest(Path(__file__).parent)


def entry(function: Callable[..., Any]) -> Any:
    """As `core.kernels.jit.entry`."""
    function.__qualname__ += f"_{DIGEST}"
    return jit.entry(function)


def quad_entry(function: Callable[..., Any]) -> Any:
    """As `core.kernels.jit.quad_entry`."""
    function.__qualname__ += f"_{DIGEST}"
    return jit.quad_entry(function)
