"""A table whose clusters straddle its files, and whose files lack levels."""

from contextlib import contextmanager
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import dask
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from scipy import special

# Four pieces, and a sample of two clusters: nothing can come out right by being local.
SMALL = {"bayes-gzt.shards": 2, "bayes-gzt.piece-rows": 100, "bayes-gzt.sample-rows": 1}
SMALL["distributed.worker.profile.enabled"] = False


@contextmanager
def one_worker():
    """A client whose worker is a thread of this process."""
    here = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(SMALL),
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **here) as workers,
        Client(workers) as client,
    ):
        yield client


def records(clusters=90, seed=3):
    """Up to five visits of each person, in no order, with a response for every family."""
    rng = np.random.default_rng(seed)
    person, t = np.divmod(np.arange(5 * clusters), 5)
    size, x = len(t), rng.normal(50, 10, len(t))
    site = np.where(person < 4, "rare", np.array(["north", "south"])[person % 2])
    serial = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(5), range(5))))
    z = (rng.standard_normal((clusters, 5)) @ serial.T).ravel()
    own = rng.standard_normal((2, clusters))[:, person]
    eta, u = 0.2 * t + 0.02 * (x - 50) + 0.3 * (site == "south"), special.ndtr(z)
    data = pd.DataFrame(
        {
            "id": [f"p{i}" for i in person],
            "t": t,
            "time": t + rng.uniform(0, 0.6, size),
            "visit": pd.Categorical.from_codes(
                t, ["start", "w2", "w4", "w10", "end"], ordered=True
            ),
            "x": x,
            "site": site,
            "treated": person % 3 == 0,
            "rater": 2 * person + (t > 1),
            "w": rng.uniform(0.5, 2, size),
            "y": eta + z + own[0] + 0.4 * own[1] * t + 0.4 * rng.standard_t(5, size),
            "event": np.where(eta + z > 0.6, "yes", "no"),
            "trials": 3 + person % 3,
            "count": np.floor(np.exp(eta + 0.8 * z)),
            "grade": np.digitize(eta + z, [-0.2, 0.6, 1.4]),
            "cost": np.exp(eta + 0.5 * z),
            "share": special.expit(eta + z - 0.5),
            "level": np.maximum(eta + z, -0.2),
            "side": np.where(eta + z < -0.2, "left", "none"),
        }
    )
    data["hits"] = np.floor(u * (data["trials"] + 1))
    data["gappy"] = data["y"].mask(rng.random(size) < 0.1)
    data["holey"] = data["x"].mask((rng.random(size) < 0.05) | (person == 11))
    data = data[rng.random(size) < 0.85].sample(frac=1, random_state=seed)
    return data.sort_values("t", key=lambda t: t > 0, kind="stable").reset_index(drop=True)


def write(data, folder, files=3):
    """Each file declares only the levels that it has."""
    for number, rows in enumerate(np.array_split(np.arange(len(data)), files)):
        part = data.iloc[rows]
        part = part.assign(visit=part["visit"].cat.remove_unused_categories())
        part.to_parquet(folder / f"part-{number}.parquet", index=True)
    return folder


def objects():
    """Columns of Python objects, of which Dask makes text. The days are unevenly spaced."""
    data = records()[["id", "t", "y", "x", "treated", "site"]]
    days, person = np.array([0, 1, 3, 7, 8])[data["t"]].tolist(), data["id"].str[1:].astype(int)
    columns = {
        "day": [date(2024, 2, 27) + timedelta(day) for day in days],
        "moment": [datetime(2024, 2, 27, tzinfo=UTC) + timedelta(day / 2) for day in days],
        "span": [timedelta(day - 2, hours=day**2) for day in days],
        "dose": [Decimal(day) / 4 for day in days],
        "number": days,
        "flag": data["treated"].tolist(),
        # Neighbours differ by less than a float can show.
        "long": (2**60 + 4096 * (person // 2) + person % 2).tolist(),
    }
    held = pd.DataFrame(columns, dtype=object)
    held.iloc[::37] = None
    return data.join(held)


VISITS = ["Week 2", "Week 6", "Month 3", "Month 6", "End"]


def visits():
    """Labels that do not give their order, and columns that do."""
    data = records()
    number = data["id"].str[1:].astype(int)
    return data[["id", "y", "x", "event"]].assign(
        visit=np.array(VISITS)[data["t"]],
        visitn=10 * data["t"],
        seen=[date(2024, 1, 1) + timedelta(day) for day in (30 * data["t"] + number).tolist()],
    )
