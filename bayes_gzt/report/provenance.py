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

from ..bayes import diagnostics
from ..bayes.sampled import Sampled
from ..design.spec import MAX_DENSE_SIZE, MAX_PAIRS
from ..inference.fitted import Fitted
from ..runtime.errors import counted
from . import means, words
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
_VERSION = metadata.version("bayes_gzt")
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
    spec = study.design.spec
    data = "data"
    usual = _DEFAULTS | {"link": study.likelihood.family.links[0]}
    apart = ("formula", "cluster", "namespace", "required", "orders")
    given = {f.name: getattr(spec, f.name) for f in fields(spec) if f.name not in apart}
    cluster = spec.cluster[0] if len(spec.cluster) == 1 else list(spec.cluster)
    options = {"cluster": cluster} | {k: v for k, v in given.items() if v != usual.get(k, MISSING)}
    # The model decides the other orders again; naming them would change the reference level.
    chosen = {
        name: order for name, order in spec.orders.items() if order.source in ("given", "saved")
    }
    options["levels"] = {name: list(order.labels) for name, order in chosen.items()} or None
    if spec.required:
        data = f"data.dropna(subset={list(spec.required)})"
    arguments = [_literal(spec.formula), data, *_keywords(options)]
    if spec.namespace:
        arguments.append(
            f"namespace={{{', '.join(f'{_literal(n)}: {n}' for n in spec.namespace)}}}"
        )
    return "model = gzt.Model(\n" + "".join(f"    {argument},\n" for argument in arguments) + ")"


def _result_call(inferred: Fitted | Sampled) -> str:
    if isinstance(inferred, Sampled):
        method = "sample"
        kept = ("draws", "tune", "chains", "seed", "sampler", "target_accept")
        options = {name: getattr(inferred.settings, name) for name in kept}
        custom_priors = not isinstance(inferred.priors, str)
        arguments = _keywords(options | {"priors": None if custom_priors else inferred.priors})
    else:
        method = "fit"
        estimate = inferred.estimate
        held = zip(inferred.design.index, estimate.fixed, strict=True)
        fixed = {key: value for key, value in held if not np.isnan(value)}
        custom_priors = bool(estimate.priors)
        arguments = ['"map"'] if custom_priors else []
        arguments += _keywords({"reml": estimate.reml or None, "fixed": fixed or None})
    remark = ""
    if custom_priors:
        arguments.append("priors=priors")
        remark = "  # the priors are listed above"
    return f"result = model.{method}({', '.join(arguments)}){remark}"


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
    inferred = study.inferred
    if isinstance(inferred, Sampled):
        sampler = diagnostics.describe(inferred.draws, inferred.settings)
        return (
            f"The posterior was sampled ({sampler}) "
            f"under these priors: {'; '.join(inferred.prior_lines)}. Intervals are "
            f"{100 * study.level:g}% equal-tailed credible intervals."
        )
    estimate = inferred.estimate
    kind = inferred.uncertainty.kind(study.cov)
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


def _shrinkage(study: Study) -> list[str]:
    """What `s()` and `shrink()` mean, if the model has them."""
    calls = [call for formula in study.design.formulas.values() for call in formula.shared]
    if not calls:
        return []
    sentences = []
    if any(call.along for call in calls):
        sentences.append(
            "Smooths were natural cubic splines, penalised by their integrated squared second "
            "derivative."
        )
    how = "Each scale was estimated by the marginal likelihood."
    if isinstance(study.inferred, Sampled):
        how = "Each scale was sampled with the other parameters."
    elif not study.inferred.searched.free[study.design.blocks["scale"]].all():
        how = "A scale that was not held fixed was estimated by the marginal likelihood."
    return [
        *sentences,
        "The penalised coefficients of each s() or shrink() term had a normal prior about zero, "
        f"with a scale of its own, and any independence is given those coefficients. {how}",
    ]


def methods(study: Study) -> str:
    """A paragraph for the methods section of a paper."""
    design = study.design
    likelihood = study.likelihood
    spec = study.design.spec
    texts = {part: " ".join(text.split()) for part, text in design.usage.texts.items()}
    sizes = likelihood.layout.sizes
    family = likelihood.family
    sentences = [
        f"We analysed {counted(sizes.sum(), 'observation')} of {study.response} in "
        f"{counted(len(sizes), 'cluster')} ({study.clusters}), taking clusters to be independent.",
        f"The model ({family.describe()}; {likelihood.link.name} link) had the mean formula "
        f"{texts['mean']}.",
    ]
    if design.terms["variance"] not in ([], ["Intercept"]):
        what = family.dispersion.lower()
        what = f"{what} of the residuals" if design.terms["random"] else what
        sentences.append(f"The {what} followed {texts['variance']}.")
    if spec.weights:
        sentences.append(f"Residual variances were inversely proportional to {spec.weights}.")
    if design.terms["correlation"] or design.encoder.structure:
        whose = (
            "latent scores of a Gaussian copula" if likelihood.joint.has_two_scales else "residuals"
        )
        how = (
            ", with its regression terms acting on the matrix logarithm of the correlation matrix "
            "(Hu, Chen, Leng and Tang)"
        )
        followed = texts["correlation"] + (how if design.terms["correlation"] else "")
        sentences.append(f"Within a cluster, the correlation of the {whose} followed {followed}.")
    else:
        given = (
            "Given the random effects, observations" if design.terms["random"] else "Observations"
        )
        sentences.append(f"{given} within a cluster were taken to be independent.")
    if unused := len(design.data) - int(sizes.sum()):
        sentences.append(
            f"We left out {counted(unused, 'row')} with missing values; none was imputed."
        )
    adjusted = means.adjustment(study.asked.marginal)
    sentences += [*_shrinkage(study), _estimation(study)]
    sentences.append(adjusted or "No adjustment was made for multiple comparisons.")
    return " ".join([*sentences, f"The analysis used bayes_gzt {_VERSION}."])


def _fingerprint(study: Study) -> Node:
    used = study.design.data[sorted(study.design.usage.columns)]
    rows = pd.util.hash_pandas_object(used, index=False).to_numpy()
    what = f"{counted(len(used), 'row')} of {words.series(used.columns)}"
    digest = hashlib.sha256(rows.tobytes()).hexdigest()[:16]
    return [tag("code", digest), f" (of {what}, as pandas hashes them)"]


def section(study: Study, origin: Origin) -> Node:
    """The command or the call, versions and checksums, a methods paragraph, and the citation."""
    libraries = _LIBRARIES + (("pymc", "nutpie") if isinstance(study.inferred, Sampled) else ())
    versions = [f"bayes_gzt {_VERSION}", f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in libraries]
    made: list[tuple[str, Node]] = [
        ("Date", f"{datetime.now().astimezone():%Y-%m-%d %H:%M %z}"),
        ("Versions", ", ".join(versions)),
    ]
    if origin.source and origin.source.is_file():
        with origin.source.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        made += [("Data file", origin.source.name), ("Its SHA-256", tag("code", digest))]
    made.append(("Fingerprint", _fingerprint(study)))
    remark = "This call is rebuilt from the result, and omits any starting values."
    if any(formula.old_rules for formula in study.design.formulas.values()):
        remark += " The result was saved by a release that read these formulas differently."
    return [
        tag("pre", origin.command or python_call(study, study.choices)),
        None if origin.command else note(remark),
        facts(made),
        [tag("h3", "For a methods section"), tag("p", methods(study))]
        if study.inferred.converged
        else None,
        tag("h3", "Citation"),
        tag("p", _CITATION),
        tag("p", f"The bayes_gzt developers. bayes_gzt, version {_VERSION}. Software."),
    ]
