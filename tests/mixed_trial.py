"""The trial of means_data, with more responses, raters that subjects share, and clinics in sites.

In peers, `python ../mixed_trial.py | Rscript mixed_means.R` writes mixed_means.json.
"""

import numpy as np
from means_data import trial
from scipy import special


def mixed_trial():
    rng = np.random.default_rng(25)
    data = trial()
    size = len(data)
    data["rater"] = rng.integers(9, size=size)
    clinics = data["site"].map({"a": 3, "b": 2, "c": 2})
    data["clinic"] = data["site"] + (data["id"] % clinics).astype(str)
    data["rated"] = (data["y"] + 1.5 * rng.normal(size=9)[data["rater"]]).round(3)
    dose = data["arm"].cat.codes
    eta = dose * (0.2 + 0.03 * data["week"]) + 0.02 * (data["base"] - 40)
    eta += rng.normal(size=72)[data["id"]]
    data["event"] = 1 * (rng.random(size) < special.expit(1.5 * eta - 0.7))
    data["grade"] = 1 + np.digitize(1.5 * eta + rng.logistic(size=size), [-1, 0.5, 2])
    data["count"] = rng.poisson(np.exp(1 + 0.6 * eta))
    kept = rng.random(size) > special.expit(data["smoker"] - 1 - 0.3 * dose)
    data["sparse"] = kept * rng.poisson(np.exp(1 + 0.35 * eta))
    return data


if __name__ == "__main__":
    print(mixed_trial().to_csv(index=False))
