"""How to make the result again, and how to describe and cite it."""

import hashlib
import json
import platform
from dataclasses import MISSING, dataclass, fields
from datetime import datetime
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd

from .. import __version__
from ..bayes import diagnostics
from ..bayes.sampled import Sampled
from ..design.spec import MAX_DENSE_SIZE, MAX_PAIRS
from ..inference.fitted import Fitted
from ..runtime.errors import counted
from . import contrasts, words
from .markup import Node, facts, note, tag
from .study import Choices, Study

_CITATION = (
    "Jie Hu, Yu Chen, Chenlei Leng and Cheng Yong Tang. Applied Regression Analysis of "
    "Correlations for Correlated Data."
)
_DEFAULTS = {
    "variance": "~ 1",
    "family": "gaussian",
    "missing": "drop",
    "max_dense_size": MAX_DENSE_SIZE,
    "max_pairs": MAX_PAIRS,
}
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "formulaic")


@dataclass(frozen=True)
class Origin:
    """Where a result came from, as far as its maker knows."""

    source: Path | None = None  # the file of data
    command: str | None = None
    warnings: tuple[str, ...] = ()  # those that the command raised, from reading the file on


def _literal(value: object) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_literal(k)}: {_literal(v)}' for k, v in value.items())}}}"
    value = value.item() if isinstance(value, np.generic) else value
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


def _keywords(options: dict[str, object]) -> list[str]:
    return [f"{name}={_literal(value)}" for name, value in options.items() if value is not None]


def _model_call(study: Study) -> str:
    spec, data = study.design.spec, "data"
    usual = _DEFAULTS | {"link": study.likelihood.family.links[0]}
    apart = ("formula", "cluster", "namespace", "required", "orders")
    given = {f.name: getattr(spec, f.name) for f in fields(spec) if f.name not in apart}
    cluster = spec.cluster[0] if len(spec.cluster) == 1 else list(spec.cluster)
    options = {"cluster": cluster} | {k: v for k, v in given.items() if v != usual.get(k, MISSING)}
    # The model decides the other orders again; naming them would change the reference level.
    chosen = {name: one for name, one in spec.orders.items() if one.source in ("given", "saved")}
    options["levels"] = {name: list(order.labels) for name, order in chosen.items()} or None
    if spec.required:
        data = f"data.dropna(subset={list(spec.required)})"
    arguments = [_literal(spec.formula), data, *_keywords(options)]
    if spec.namespace:
        arguments.append(
            f"namespace={{{', '.join(f'{_literal(n)}: {n}' for n in spec.namespace)}}}"
        )
    return "model = gzt.Model(\n" + "".join(f"    {one},\n" for one in arguments) + ")"


def _result_call(inferred: Fitted | Sampled) -> str:
    if isinstance(inferred, Sampled):
        kept = ("draws", "tune", "chains", "seed", "sampler", "target_accept")
        options = {name: getattr(inferred.settings, name) for name in kept}
        named = isinstance(inferred.priors, str)
        arguments = _keywords(options | {"priors": inferred.priors if named else None})
        method, own = "sample", not named
    else:
        estimate = inferred.estimate
        each = zip(inferred.design.index, estimate.fixed, strict=True)
        fixed = {key: value for key, value in each if not np.isnan(value)}
        arguments = ['"map"'] * bool(estimate.priors)
        arguments += _keywords({"reml": estimate.reml or None, "fixed": fixed or None})
        method, own = "fit", bool(estimate.priors)
    call = f"result = model.{method}({', '.join(arguments + ['priors=priors'] * own)})"
    return call + "  # the priors are listed above" * own


def python_call(study: Study, choices: Choices) -> str:
    """Code that makes the result and this page from a frame called `data`."""
    options = {
        name: value for name, value in vars(choices).items() if value != getattr(Choices(), name)
    }
    report = f"result.report({', '.join(['"report.html"', *_keywords(options)])})"
    return "\n".join(
        ["import bayes_gzt as gzt", "", _model_call(study), _result_call(study.inferred), report]
    )


def _estimation(study: Study) -> str:
    if isinstance(inferred := study.inferred, Sampled):
        sampler = diagnostics.describe(inferred.draws, inferred.settings)
        return (
            f"The posterior was sampled ({sampler}) "
            f"under these priors: {'; '.join(inferred.prior_lines)}. Intervals are "
            f"{100 * study.level:g}% equal-tailed credible intervals."
        )
    estimate, kind = inferred.estimate, inferred.uncertainty.kind(study.cov)
    method = "restricted maximum likelihood (REML)" if estimate.reml else "maximum likelihood"
    if estimate.priors:
        method = f"the posterior mode, under these priors: {'; '.join(estimate.priors)}"
    errors = dict(study.summary.facts)["Standard errors"].rpartition(";")[0]
    if study.likelihood.linear and not estimate.priors and kind in ("fisher", "observed"):
        errors += ", with Satterthwaite's degrees of freedom for the mean"
    return (
        f"Estimation was by {method}. The {100 * study.level:g}% intervals are Wald intervals "
        f"(standard errors: {errors})."
    )


def methods(study: Study) -> str:
    """A paragraph for a paper."""
    design, likelihood, spec = study.design, study.likelihood, study.design.spec
    texts = {part: " ".join(text.split()) for part, text in design.usage.texts.items()}
    sizes, family = likelihood.layout.sizes, likelihood.family
    parts = [
        f"We analysed {counted(sizes.sum(), 'observation')} of {study.response} in "
        f"{counted(len(sizes), 'cluster')} ({study.clusters}), taking clusters to be independent.",
        f"The model ({family.describe()}; {likelihood.link.name} link) had the mean formula "
        f"{texts['mean']}.",
    ]
    if design.terms["variance"] not in ([], ["Intercept"]):
        what = family.dispersion.lower() + " of the residuals" * bool(design.terms["random"])
        parts.append(f"The {what} followed {texts['variance']}.")
    if spec.weights:
        parts.append(f"Residual variances were inversely proportional to {spec.weights}.")
    if design.terms["correlation"] or design.encoder.structure:
        whose = (
            "latent scores of a Gaussian copula" if likelihood.joint.has_two_scales else "residuals"
        )
        how = (
            ", with its regression terms acting on the matrix logarithm of the correlation matrix "
            "(Hu, Chen, Leng and Tang)"
        )
        parts.append(
            f"Within a cluster, the correlation of the {whose} followed {texts['correlation']}"
            f"{how * bool(design.terms['correlation'])}."
        )
    else:
        given = (
            "Given the random effects, observations" if design.terms["random"] else "Observations"
        )
        parts.append(f"{given} within a cluster were taken to be independent.")
    if unused := len(design.data) - int(sizes.sum()):
        parts.append(f"We left out {counted(unused, 'row')} with missing values; none was imputed.")
    adjusted = contrasts.adjustment(study.asked.marginal)
    parts += [_estimation(study), adjusted or "No adjustment was made for multiple comparisons."]
    return " ".join([*parts, f"The analysis used bayes_gzt {__version__}."])


def _checksums(study: Study, origin: Origin) -> list[tuple[str, Node]]:
    found: list[tuple[str, Node]] = []
    if origin.source and origin.source.is_file():
        with origin.source.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        found += [("Data file", origin.source.name), ("Its SHA-256", tag("code", digest))]
    used = study.design.data[sorted(study.design.usage.columns)]
    rows = pd.util.hash_pandas_object(used, index=False).to_numpy()
    text = (
        f" (of {counted(len(used), 'row')} of {words.series(used.columns)}, as pandas hashes them)"
    )
    return [
        *found,
        ("Fingerprint", [tag("code", hashlib.sha256(rows.tobytes()).hexdigest()[:16]), text]),
    ]


def section(study: Study, choices: Choices, origin: Origin) -> Node:
    """The command or the call, versions and checksums, a methods paragraph, and the citation."""
    libraries = _LIBRARIES + ("pymc", "nutpie") * isinstance(study.inferred, Sampled)
    versions = [f"bayes_gzt {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in libraries]
    made = [
        ("Date", f"{datetime.now().astimezone():%Y-%m-%d %H:%M %z}"),
        ("Versions", ", ".join(versions)),
    ]
    remark = "This call is rebuilt from the result, and omits any starting values."
    if any(formula.old_rules for formula in study.design.formulas.values()):
        remark += " The result was saved by a release that read these formulas differently."
    return [
        tag("pre", origin.command or python_call(study, choices)),
        None if origin.command else note(remark),
        facts([*made, *_checksums(study, origin)]),
        [tag("h3", "For a methods section"), tag("p", methods(study))]
        if study.inferred.converged
        else None,
        tag("h3", "Citation"),
        tag("p", _CITATION),
        tag("p", f"The bayes_gzt developers. bayes_gzt, version {__version__}. Software."),
    ]
