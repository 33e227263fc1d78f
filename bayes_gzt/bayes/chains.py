"""Runs nutpie's NUTS on a `Density`.

Each chain is a sampler of its own, with its own density and seed. So no chain shares anything with
another, and the draws do not depend on how many run at once.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import machinery, util
from typing import Any

import numpy as np

from ..core.arrays import Floats
from .density import Density
from .kernels import coordinates

# nutpie's names for the statistics, by ArviZ's.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
    "lp": "logp",
}
# How long to wait for one running chain before the next, and between their reports of progress.
_LOOK_SECONDS = 0.005
_REPORT_MILLISECONDS = 100


def _library() -> Any:
    """nutpie's compiled part alone. Its package imports ArviZ, which outlasts most runs."""
    name = "nutpie._lib"
    if name not in sys.modules:
        package = util.find_spec("nutpie")
        spec = package and machinery.PathFinder.find_spec(name, package.submodule_search_locations)
        if not (spec and spec.loader):
            raise ImportError(
                'The default sampler needs nutpie. Install it, or use sampler="pymc".'
            )
        module = util.module_from_spec(spec)
        spec.loader.exec_module(module)
        sys.modules[name] = module
    return sys.modules[name]


class Chain:
    """A chain that runs in the background from the moment it is made."""

    def __init__(self, density: Density, seed: int, options: dict[str, float]) -> None:
        """`options` are nutpie's settings."""
        nutpie = _library()
        self._density = density
        # The sampler's threads hold this list, and must not hold the chain.
        self._steps = steps = [0]
        function, record = density.for_nutpie()
        space = density.record.coordinates
        free = density.size
        sizes: dict[str, int] = {}  # of the dimensions, which nutpie names
        model = nutpie.PyMcModel(
            nutpie.LogpFunc(function.address, record.address, record),
            nutpie.ExpandFunc(free, space.size, coordinates.expand.address, space.address, record),
            nutpie.PyVariable.new_variables(["theta"], ["float64"], [(space.size,)], sizes, {}),
            free,
            sizes,
            {},
            lambda seed: np.random.default_rng(seed).uniform(-2, 2, free),
            None,
        )
        settings = nutpie.PyNutsSettings.Diag(seed)
        settings.update(options | {"num_chains": 1})

        def report(chains: list[Any]) -> None:
            steps[0] = chains[0].finished_draws

        quiet, storage = nutpie.ProgressType.none(), nutpie.PyStorage.arrow()
        self._sampler = nutpie.PySampler.from_pymc(
            settings, 1, model, quiet, report, _REPORT_MILLISECONDS, storage
        )

    @property
    def steps(self) -> int:
        """About how many draws it has made, those of tuning included."""
        return self._steps[0]

    def finished(self) -> bool:
        """Whether it has ended. An error of the density comes before any that it has caused."""
        try:
            self._sampler.wait(_LOOK_SECONDS)
        except TimeoutError:
            return False
        finally:
            self._density.check()
        return True

    def stop(self) -> None:
        """End it early."""
        with suppress(RuntimeError):  # the chain's own failure, which `finished` reports
            self._sampler.abort()

    def result(self) -> dict[str, Floats]:
        """`theta`, in the prior's chart, and the `STATISTICS`, for each draw after tuning."""
        import pyarrow

        (draws,), (statistics,) = self._sampler.take_results().get_arrow_trace()

        def column(name: str) -> Floats:
            return np.asarray(pyarrow.array(statistics.column(name)))

        kept = ~column("tuning").astype(bool)
        theta = np.asarray(pyarrow.array(draws.column("theta")).flatten()).reshape(len(kept), -1)
        return {"theta": theta[kept]} | {
            ours: column(its)[kept] for ours, its in STATISTICS.items()
        }


def run_chains(
    start: Callable[[int], Chain], count: int, at_once: int, show: Callable[[float], object]
) -> list[dict[str, Floats]]:
    """The result of each chain. `show` is told the number of draws so far."""
    running: dict[int, Chain] = {}
    results: dict[int, dict[str, Floats]] = {}
    steps_of_finished = 0
    try:
        while len(results) < count:
            started = len(results) + len(running)
            if started < count and len(running) < at_once:
                running[started] = start(started)
                continue
            for number in [number for number, chain in running.items() if chain.finished()]:
                steps_of_finished += running[number].steps
                results[number] = running.pop(number).result()
            show(steps_of_finished + sum(chain.steps for chain in running.values()))
    finally:
        for chain in running.values():
            chain.stop()
    return [results[number] for number in range(count)]
