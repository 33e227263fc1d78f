"""Opening a saved fit or posterior."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from .bayes.posterior import Posterior
from .design.formula import parse
from .design.spec import PARTS, Spec
from .inference.fit import Fit
from .io import archive
from .model import Model


def load(
    path: str | PathLike[str], *, namespace: Mapping[str, Any] | None = None
) -> Fit | Posterior:
    """Open a file written by `save`.

    A stored formula may hold only arithmetic and known functions; it is checked before any of it
    runs. If the model had a `namespace`, pass it again.
    """
    manifest, arrays, data = archive.read(path)
    try:
        stored = manifest["model"]
        lists = {name: tuple(stored[name]) for name in ("cluster", "required")}
        spec = Spec(**(stored | lists), namespace=dict(namespace or {}))
        for part in PARTS:
            parse(part, spec.text(part), data.columns, spec.namespace).check_known(spec.namespace)
        model = Model._of(spec, data)
        design = model._design
        if design.terms != manifest["terms"]:
            raise archive.damaged(path, "its terms do not match its formulas")
        loglik = design.likelihood.value_and_score(design.to_working @ arrays["coef"])[0]
        if not np.isclose(loglik, manifest["loglik"], rtol=1e-7, atol=1e-5):
            cause = ", or the namespace has changed" if namespace else ""
            raise archive.damaged(path, f"its log-likelihood does not match its contents{cause}")
        kind: Any = {"fit": Fit, "posterior": Posterior}[manifest["kind"]]
        result: Fit | Posterior = kind._restore(model, manifest, arrays)
    except (KeyError, TypeError, AttributeError) as error:
        raise archive.damaged(path, repr(error)) from error
    return result
