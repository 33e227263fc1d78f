"""Subjects who each meet some items, with responses of every kind."""

import numpy as np
import pandas as pd


def subjects_and_items(subjects: int = 40, rows: int = 6, seed: int = 0) -> pd.DataFrame:
    """`effect` is the subject's. `y` is Gaussian, and the other responses are named by family."""
    rng = np.random.default_rng(seed)
    subject, t = np.indices((subjects, rows)).reshape(2, -1)
    item = (subject + t) % 8
    x = rng.normal(size=len(t))
    effect = rng.normal(size=subjects)[subject]
    y = effect + rng.normal(size=8)[item] + x + rng.normal(size=len(t))
    count = rng.poisson(np.exp(1.2 + effect / 2))
    return pd.DataFrame(
        {
            "id": subject,
            "item": item,
            "obs": np.arange(len(t)),
            "t": t,
            "f": np.array(list("abc"))[t % 3],
            "arm": subject % 2,
            "x": x,
            "effect": effect,
            "y": y,
            "event": (y > 0) * 1,
            "level": np.digitize(y, [-1, 1]),
            "count": count,
            "inflated": count * (rng.random(len(t)) > 0.3),
        }
    )


def unbalanced() -> pd.DataFrame:
    """The same, with a fifth of the rows lost."""
    data = subjects_and_items()
    return data[np.random.default_rng(1).random(len(data)) > 0.2]
