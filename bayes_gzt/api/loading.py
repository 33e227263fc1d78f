"""Opening a saved fit or posterior."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import combinations
from os import PathLike

import numpy as np
import pandas as pd

from ..bayes.sampled import Sampled, log_prior_of
from ..bayes.sampling import Draws, Settings
from ..core.arrays import Floats
from ..design import old_meanings
from ..design.data.order import Order
from ..design.design import Design, rebuilt
from ..design.language.old_rules import OldText
from ..design.selection.usage import Usage
from ..design.spec import PARTS, Spec
from ..estimation.estimate import Estimate, Optimizer
from ..estimation.integration import LOGLIK_ERROR
from ..estimation.prior import standard_prior
from ..inference.fitted import Fitted
from ..io import archive
from ..io.archive import Archive
from ..runtime.errors import warn
from ..sharded import stored as sharded
from ..sharded.design import ShardedDesign
from .fit import Fit
from .migrations import migrated
from .model import Model, ShardedModel, model_of
from .posterior import Posterior
from .saving import laplace
from .sharded import ShardedFit

# The arrays whose last axis runs over the coefficients.
_BY_COEFFICIENT = ("coef", "fixed", "boundary", "prior_root", "draws")
# A rebuilt design gives the saved log-likelihood to these, whatever machine computed it.
_SAVED_RTOL = 1e-7
_SAVED_ATOL = 1e-5
# Laplace's value rests on a curvature that comes from differences.
_LAPLACE_RTOL = 1e-6
# An error of integration is known only roughly, and each release has one of its own.
_ERRORS_APART = 4
# Two readings of a formula on one machine agree far more closely: in their columns, which are
# scaled to unit length, and in their log-likelihoods.
_COLUMNS_ATOL = 1e-8
_READINGS_RTOL = 1e-9
_READINGS_ATOL = 1e-7


def load(
    path: str | PathLike[str], *, namespace: Mapping[str, object] | None = None
) -> Fit | Posterior:
    """Open a file written by `save`, in this release or an earlier one.

    A stored formula may hold only arithmetic and known functions; it is checked before any of it
    runs. A model whose meaning has been corrected since it was saved keeps the meaning that it
    was fitted with, and warns.

    Parameters
    ----------
    path
        The file.
    namespace
        If the model had one, the same again.

    Returns
    -------
    Fit or Posterior
    """
    content = archive.read(path)
    try:
        content = migrated(content)
        manifest, arrays, data = content
        stored = manifest["model"]
        lists = {name: tuple(stored[name]) for name in ("cluster", "required")}
        orders = {
            name: Order(tuple(labels), *origin)
            for name, (labels, *origin) in stored["orders"].items()
        }
        spec = Spec(**(stored | lists | {"orders": orders}), namespace=dict(namespace or {}))
        if (old := manifest["old_rules"]) is None:
            old = _changed_parts(spec, data, arrays["coef"])
        design, meanings = _as_fitted(content, _checked(spec, data, old))
        if design.terms["scale"] and all(part != "scale" for part, _ in manifest["terms"]):
            raise ValueError(
                f"{path} was fitted with a function s() or shrink() of your own. Pass it again in "
                "namespace=."
            )
        if (order := _order_of_terms(design, content)) is None:
            raise archive.damaged(path, "its terms do not match its formulas")
        if not _reproduces(design, content):
            cause = ", or the namespace has changed" if namespace else ""
            raise archive.damaged(path, f"its log-likelihood does not match its contents{cause}")
        arrays.update(
            {name: arrays[name][..., order] for name in _BY_COEFFICIENT if name in arrays}
        )
        result = _result(design, content)
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise archive.damaged(path, repr(error)) from error
    meanings += [
        f"read the {part} formula {design.usage.texts[part]!r} differently; it took it as "
        f"{design.formulas[part].text()!r}, by Python's rules"
        for part in old
    ]
    if isinstance(design, ShardedDesign):  # its few clusters say nothing of the whole table
        design.warnings = ()
    design.warnings += tuple(
        f"{path} was fitted by an earlier bayes_gzt, which {meaning}. The coefficients and "
        "predictions keep that old meaning, which may not be what was intended. Check the model, "
        "and fit it again from the data."
        for meaning in [*meanings, *old_meanings.saved_orders(design.spec)]
    )
    for message in design.warnings:
        warn(message)
    return result


def _built(content: Archive, spec: Spec, data: pd.DataFrame) -> Design:
    if content.manifest["kind"] == "sharded":
        return sharded.design_in(content._replace(frame=data), spec)
    design = rebuilt(spec, data)
    quadrature = content.manifest.get("quadrature")
    if quadrature and spec.points is None and quadrature["points"] != design.likelihood.points:
        return design.using(quadrature["points"])  # the default has changed since
    return design


def _order_of_terms(design: Design, content: Archive) -> list[int] | None:
    """Where the file has each of the design's coefficients, or None if it has other ones."""
    places = {tuple(key): j for j, key in enumerate(content.manifest["terms"])}
    return [places[key] for key in design.index] if places.keys() == set(design.index) else None


def _reproduces(design: Design, content: Archive) -> bool:
    """Whether a design has the saved terms, and the saved log-likelihood at their estimates."""
    if (order := _order_of_terms(design, content)) is None:
        return False
    theta = content.arrays["coef"][order]
    loglik = _loglik(design, theta)
    saved = content.manifest["loglik"]
    if np.isclose(loglik, saved, rtol=_SAVED_RTOL, atol=_SAVED_ATOL):
        return True
    quadrature = content.manifest.get("quadrature")
    if not (quadrature and design.likelihood.mixed):
        return False
    # Other nodes may move it by its error, but they leave Laplace's value as it was.
    allowed = max(_ERRORS_APART * quadrature["error"], LOGLIK_ERROR)
    same_model = np.isclose(
        laplace(design, theta), quadrature["laplace"], rtol=_LAPLACE_RTOL, atol=_SAVED_ATOL
    )
    return bool(same_model and abs(loglik - saved) <= allowed)


def _as_fitted(content: Archive, spec: Spec) -> tuple[Design, list[str]]:
    """The design with the fewest old meanings that reproduces a file, and what they are."""
    today = _built(content, spec, content.frame)
    if not content.manifest.get("old_meanings") or _reproduces(today, content):
        return today, []
    candidates = old_meanings.candidates(today)
    for count in range(1, len(candidates) + 1):
        for meanings in combinations(candidates, count):
            model = spec, content.frame
            for meaning in meanings:
                model = meaning.restore(*model)
            design = _built(content, *model)
            if _reproduces(design, content):
                return design, [meaning.warning for meaning in meanings if meaning.warning]
    return today, []


def _result(design: Design, content: Archive) -> Fit | Posterior:
    if isinstance(design, ShardedDesign):
        fitted = sharded.fitted_in(content, design, _fitted(design, content).estimate)
        return ShardedFit(model_of(design, design.data, ShardedModel), fitted)
    model = model_of(design, design.data, Model)
    if {"fit": True, "posterior": False}[content.manifest["kind"]]:  # any other kind is damage
        return Fit(model, _fitted(design, content))
    return Posterior(model, _sampled(design, content))


def _warnings(content: Archive) -> tuple[str, ...]:
    return tuple(map(str, content.manifest.get("warnings", ())))


def _fitted(design: Design, content: Archive) -> Fitted:
    facts = content.manifest
    arrays = content.arrays
    record = content.manifest["optimizer"]
    estimate = Estimate(
        design.to_working @ arrays["coef"],
        arrays["fixed"],
        arrays["boundary"].astype(bool),
        facts["reml"],
        Optimizer(**(record | {"maxima": tuple(record["maxima"])})),
        tuple(facts["priors"]),
        arrays["prior_root"] @ design.to_data if "prior_root" in arrays else None,
    )
    return Fitted(design, estimate, warnings=_warnings(content))


def _sampled(design: Design, content: Archive) -> Sampled:
    facts = content.manifest
    arrays = content.arrays
    name = content.manifest["priors_name"]
    statistics, log_prior = (
        {key.removeprefix(group): arrays[key] for key in arrays if key.startswith(group)}
        for group in ("statistics/", "log_prior/")
    )
    draws = Draws(arrays["draws"], statistics, facts["importance"] and tuple(facts["importance"]))
    if name and not log_prior:  # version 1 did not store it
        log_prior = log_prior_of(standard_prior(design, name == "flat"), draws.theta)
    settings = Settings(**facts["settings"])
    return Sampled(
        design, draws, settings, tuple(facts["priors"]), name, log_prior, _warnings(content)
    )


def _checked(spec: Spec, data: pd.DataFrame, old: Collection[str]) -> Spec:
    """The specification with some parts under the old rules, once it is known to be safe to run."""
    fields = {"formula" if part == "mean" else part for part in old}
    spec = replace(spec, **{name: OldText(getattr(spec, name)) for name in fields})  # type: ignore[arg-type]
    for formula in Usage(spec, data.columns).formulas.values():
        formula.check_known(spec.namespace)
    return spec


def _loglik(design: Design, theta: Floats) -> float:
    return design.likelihood.value_and_score(design.to_working @ theta)[0]


def _changed_parts(spec: Spec, data: pd.DataFrame, theta: Floats) -> list[str]:
    """The parts of a first-release model that today's rules refuse, or give other values."""
    old = rebuilt(_checked(spec, data, PARTS), data)

    def unchanged(parts: Collection[str]) -> bool:
        try:
            new = rebuilt(_checked(spec, data, set(PARTS) - set(parts)), data)
        except ValueError:
            return False
        size = np.linalg.norm(old.to_working, axis=0)
        return (
            new.terms == old.terms
            and np.allclose(
                new.to_working / size, old.to_working / size, rtol=0, atol=_COLUMNS_ATOL
            )
            and bool(
                np.isclose(
                    _loglik(new, theta),
                    _loglik(old, theta),
                    rtol=_READINGS_RTOL,
                    atol=_READINGS_ATOL,
                )
            )
        )

    return [] if unchanged(PARTS) else [part for part in PARTS if not unchanged([part])]
