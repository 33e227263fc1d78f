"""Regression for the mean, the variance and the correlation of clustered data."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import datasets, plots
    from .api.bayes_factors import bayes_factor
    from .api.comparing import bootstrap_lrt, compare, lrt
    from .api.fit import Fit
    from .api.loading import load
    from .api.model import Model
    from .api.pooling import Pooled, pool
    from .api.posterior import Posterior
    from .api.search import Search
    from .api.tabulating import tabulate
    from .api.validating import cross_validate
    from .bayes.bayes_factor import BayesFactor
    from .bayes.hypothesis import Hypothesis
    from .bayes.lkj import LKJ
    from .bayes.validation import KFold
    from .core.transform import inverse, jacobian, transform
    from .estimation.estimate import Optimizer
    from .estimation.integration import Integration
    from .inference.bootstrap import Bootstrap, BootstrapTest
    from .inference.checking.verdict import Check
    from .inference.comparison import LikelihoodRatioTest
    from .inference.cross_validation import CrossValidation
    from .inference.marginal.means import Means
    from .inference.summary import Summary
    from .inference.wald import WaldTest
    from .io.reshaping.wide import to_long
    from .io.table import read_table
    from .plots import correlogram
    from .plots.empirical import Correlogram
    from .runtime.errors import ConvergenceWarning, GZTWarning
    from .runtime.runner import Replicates, replicate
    from .tables.table import Table

__version__ = "0.3.0"

__all__ = [
    "LKJ",
    "BayesFactor",
    "Bootstrap",
    "BootstrapTest",
    "Check",
    "ConvergenceWarning",
    "Correlogram",
    "CrossValidation",
    "Fit",
    "GZTWarning",
    "Hypothesis",
    "Integration",
    "KFold",
    "LikelihoodRatioTest",
    "Means",
    "Model",
    "Optimizer",
    "Pooled",
    "Posterior",
    "Replicates",
    "Search",
    "Summary",
    "Table",
    "WaldTest",
    "bayes_factor",
    "bootstrap_lrt",
    "compare",
    "correlogram",
    "cross_validate",
    "datasets",
    "inverse",
    "jacobian",
    "load",
    "lrt",
    "plots",
    "pool",
    "read_table",
    "replicate",
    "tabulate",
    "to_long",
    "transform",
]

# Names are imported on first use, so that the command line's help needs none of the dependencies.
_HOMES = {
    "api.bayes_factors": ["bayes_factor"],
    "api.comparing": ["bootstrap_lrt", "compare", "lrt"],
    "api.fit": ["Fit"],
    "api.loading": ["load"],
    "api.model": ["Model"],
    "api.pooling": ["Pooled", "pool"],
    "api.posterior": ["Posterior"],
    "api.search": ["Search"],
    "api.tabulating": ["tabulate"],
    "api.validating": ["cross_validate"],
    "bayes.bayes_factor": ["BayesFactor"],
    "bayes.hypothesis": ["Hypothesis"],
    "bayes.lkj": ["LKJ"],
    "bayes.validation": ["KFold"],
    "core.transform": ["inverse", "jacobian", "transform"],
    "estimation.integration": ["Integration"],
    "estimation.estimate": ["Optimizer"],
    "inference.bootstrap": ["Bootstrap", "BootstrapTest"],
    "inference.checking.verdict": ["Check"],
    "inference.comparison": ["LikelihoodRatioTest"],
    "inference.cross_validation": ["CrossValidation"],
    "inference.marginal.means": ["Means"],
    "inference.summary": ["Summary"],
    "inference.wald": ["WaldTest"],
    "io.table": ["read_table"],
    "io.reshaping.wide": ["to_long"],
    "plots": ["correlogram"],
    "plots.empirical": ["Correlogram"],
    "runtime.errors": ["ConvergenceWarning", "GZTWarning"],
    "runtime.runner": ["Replicates", "replicate"],
    "tables.table": ["Table"],
}


def __getattr__(name: str) -> object:
    if name in ("bayes", "datasets", "plots"):
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
