"""How to make the result again."""

import hashlib
import json
import platform
from dataclasses import MISSING, dataclass, fields
from datetime import datetime
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd

from ..bayes.sampled import Sampled
from ..design.spec import MAX_DENSE_SIZE, MAX_PAIRS
from ..inference.fitted import Fitted
from ..runtime.errors import counted
from . import words
from .markup import Node, facts, note, tag
from .methods import VERSION
from .study import Choices, Study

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
    spec = study.design.spec
    data = "data"
    usual = _DEFAULTS | {"link": study.likelihood.family.links[0]}
    apart = ("formula", "cluster", "namespace", "required", "orders", "refined")
    given = {f.name: getattr(spec, f.name) for f in fields(spec) if f.name not in apart}
    if spec.refined:  # the fit chose the points, and will again
        given["points"] = None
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


def _fingerprint(study: Study) -> Node:
    used = study.design.data[sorted(study.design.usage.columns)]
    rows = pd.util.hash_pandas_object(used, index=False).to_numpy()
    what = f"{counted(len(used), 'row')} of {words.series(used.columns)}"
    digest = hashlib.sha256(rows.tobytes()).hexdigest()[:16]
    return [tag("code", digest), f" (of {what}, as pandas hashes them)"]


def section(study: Study, origin: Origin) -> Node:
    """The command or the call, with versions and checksums."""
    libraries = _LIBRARIES + (("pymc", "nutpie") if isinstance(study.inferred, Sampled) else ())
    versions = [f"bayes_gzt {VERSION}", f"Python {platform.python_version()}"]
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
    ]
