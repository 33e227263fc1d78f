"""An unbalanced trial with a curve in each arm. Run as a script, it prints the data for R."""

import numpy as np
from shared_data import curved


def smooth_trial():
    data = curved(3)
    rng = np.random.default_rng(4)
    data["x"] = rng.normal(size=len(data))
    data["g"] = rng.choice(["p", "q", "r"], len(data), p=[0.5, 0.3, 0.2])
    data["y"] += 0.3 * data["x"] + (data["arm"] == "b") * np.cos(data["t"]) + (data["g"] == "q") / 2
    data["count"] = rng.poisson(np.exp(1 + data["y"] / 4))
    return data[(data["arm"] == "a") | (rng.random(len(data)) > 0.25)].reset_index(drop=True)


if __name__ == "__main__":
    print(smooth_trial().to_csv(index=False))
