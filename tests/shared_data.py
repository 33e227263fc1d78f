"""Longitudinal data with a curve in each part, for the tests of s() and shrink()."""

import numpy as np
import pandas as pd
from support import correlation_from, gaps


def mean_curve(t):
    return 2 * np.sin(t)


def log_variance_curve(t):
    return 0.8 * np.cos(0.9 * t)


def log_correlation_curve(gap):
    return 0.05 + 0.6 * np.exp(-1.2 * gap)


def curved(seed=0, n=40, rows=5, sites=5):
    """Subjects at irregular times in (0, 6), in two arms and at sites whose means differ."""
    rng = np.random.default_rng(seed)
    of_site = rng.normal(0, 0.8, sites)
    subjects = []
    for i in range(n):
        t = np.sort(rng.uniform(0, 6, rows))
        root = np.linalg.cholesky(correlation_from(log_correlation_curve(gaps(t))))
        noise = np.exp(log_variance_curve(t) / 2) * (root @ rng.standard_normal(rows))
        y = mean_curve(t) + of_site[i % sites] + noise
        labels = {"id": i, "site": f"s{i % sites}", "arm": "ab"[i // sites % 2]}
        subjects.append(pd.DataFrame({**labels, "t": t, "y": y}))
    return pd.concat(subjects, ignore_index=True)
