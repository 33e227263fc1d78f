"""Coverage of the 95% bands of smooths, and the size of the 5% tests of `smooths()`.

python benchmarks/bands.py coverage [--method fit|reml|sample] [--cases clear] [--replicates 300]
python benchmarks/bands.py size [--subjects 12] [--cases smooths shrunk] [--replicates 300]

Each subject has 6 rows at random times t in (0, 6), an age, and one of 6 sites. For coverage the
model has a smooth in every part at once, and a band's coverage is its share of 25 evenly spaced
points. For size every term of the model is absent from the truth.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_gzt as gzt

ROWS = 6
SITES = 6
POINTS = 25
LONGEST = 6.0


class Truth(NamedTuple):
    """The mean and the log-variance along t, and the entries of log R along the gap in t."""

    mean: Callable[[np.ndarray], np.ndarray]
    variance: Callable[[np.ndarray], np.ndarray]
    correlation: Callable[[np.ndarray], np.ndarray]


def bent(amount: float) -> Truth:
    """Straight lines, with so much of a wave, a bowl and a decay added."""
    return Truth(
        lambda t: 0.2 * t + amount * 0.6 * np.sin(t),
        lambda t: -0.1 * t + amount * 0.9 * np.cos(0.9 * t),
        lambda gap: 0.25 - 0.04 * gap + amount * (0.9 * np.exp(-1.2 * gap) - 0.15),
    )


TRUTHS = {"clear": bent(1.0), "slight": bent(0.3), "straight": bent(0.0)}
NO_EFFECT = Truth(np.zeros_like, np.zeros_like, lambda gap: np.full(gap.shape, 0.25))
SMOOTHS = {"formula": "y ~ s(t)", "variance": "~ s(t)", "correlation": "~ s(gap(t))"}
TESTED = {
    "smooths": SMOOTHS,
    "of subjects": {"formula": "y ~ s(age)", "variance": "~ s(age)", "correlation": "~ s(age)"},
    "shrunk": {
        "formula": "y ~ shrink(site)",
        "variance": "~ shrink(site)",
        "correlation": "~ shrink(site)",
    },
    "poisson": {"formula": "count ~ s(t) + shrink(site)", "family": "poisson"},
}


def study(truth: Truth, subjects: int, seed: int) -> pd.DataFrame:
    """The rows of one study."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, LONGEST, (subjects, ROWS))
    first, second = np.triu_indices(ROWS, 1)
    correlations = gzt.inverse(truth.correlation(np.abs(t[:, first] - t[:, second])))
    scores = np.matvec(np.linalg.cholesky(correlations), rng.standard_normal(t.shape))
    y = truth.mean(t) + np.exp(truth.variance(t) / 2) * scores
    subject = np.arange(subjects).repeat(ROWS)
    columns = {"id": subject, "site": pd.Categorical(subject % SITES), "t": t.ravel()}
    columns["age"] = rng.uniform(20, 60, subjects)[subject]
    columns["count"] = stats.poisson.ppf(special.ndtr(scores.ravel()), 3)
    return pd.DataFrame({**columns, "y": y.ravel()})


def estimated(model: gzt.Model, method: str, seed: int) -> gzt.Fit | gzt.Posterior:
    """A fit by maximum likelihood or REML, or a posterior."""
    if method == "sample":
        return model.sample(draws=500, chains=1, seed=seed, progress=False)
    return model.fit(reml=method == "reml")


def covered(case: str, subjects: int, method: str, seed: int) -> pd.Series | None:
    """The share of each true curve that lies within its band; None if a fit fails."""
    truth = TRUTHS[case]
    model = gzt.Model(data=study(truth, subjects, seed), cluster="id", **SMOOTHS)
    result = estimated(model, method, seed)
    if method != "sample" and not result.converged:
        return None
    shares = {}
    for part, term in result.smooths().index:
        x = result.curve(term, part=part)["x"]
        band = result.curve(term, np.linspace(x.min(), x.max(), POINTS), part=part)
        shares[part] = getattr(truth, part)(band["x"]).between(band["lower"], band["upper"]).mean()
    return pd.Series(shares)


def rejected(case: str, subjects: int, method: str, seed: int) -> pd.Series | None:
    """Whether each term's test rejects; None if the fit fails."""
    model = gzt.Model(data=study(NO_EFFECT, subjects, seed), cluster="id", **TESTED[case])
    fit = estimated(model, method, seed)
    return fit.smooths()["pvalue"] < 0.05 if fit.converged else None


def main() -> None:
    """Print the average of each case and part, with its Monte Carlo error."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["coverage", "size"])
    parser.add_argument("--method", default="fit", choices=["fit", "reml", "sample"])
    parser.add_argument("--cases", nargs="+", choices=[*TRUTHS, *TESTED])
    parser.add_argument("--subjects", type=int, default=40)
    parser.add_argument("--replicates", type=int, default=300)
    arguments = parser.parse_args()
    measure, cases = (covered, TRUTHS) if arguments.what == "coverage" else (rejected, TESTED)
    warnings.simplefilter("ignore", gzt.GZTWarning)  # every study counts, warned of or not
    for case in arguments.cases or cases:
        seeds = range(arguments.replicates)
        results = [measure(case, arguments.subjects, arguments.method, seed) for seed in seeds]
        table = pd.DataFrame([result for result in results if result is not None]).astype(float)
        print(f"{case}: {len(table)} of {len(seeds)} studies gave a result")
        for name, shares in table.items():
            print(f"  {name!s:34}{shares.mean():6.1%} ± {shares.sem():.1%}", flush=True)


if __name__ == "__main__":
    main()
