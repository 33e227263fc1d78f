"""Files that release 0.2 saved from models whose meaning has been corrected since."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_gzt as gzt

FIXTURES = Path(__file__).parents[1] / "fixtures" / "old-meanings"
RELEASED = json.loads((FIXTURES / "values.json").read_text())
ROWS = pd.DataFrame(RELEASED["rows"])
ALPHABETICAL = "'visit' in alphabetical order: 'Week 12', 'Week 2'"
BARS = "(0 + side || id) correlated"
WARNINGS = {
    "event": ["factor(code) = 1 as the event"],
    "event-column": ["answer = yes as the event"],
    "bars": [BARS],
    "order": [ALPHABETICAL],
    "order-poly": [ALPHABETICAL],
    "order-dask": [ALPHABETICAL],
    "order-and-bars": [BARS, ALPHABETICAL],
    "unchanged": [],
}


def opened(path):
    with warnings.catch_warnings(record=True, action="always", category=gzt.GZTWarning) as caught:
        result = gzt.load(path)
    return result, [str(w.message) for w in caught if "old meaning" in str(w.message)]


@pytest.mark.filterwarnings("ignore::bayes_gzt.ConvergenceWarning")
@pytest.mark.parametrize("name", WARNINGS)
def test_they_open_as_they_were_fitted_and_can_be_saved_again(name, tmp_path):
    first, messages = opened(FIXTURES / f"{name}.gzt")
    assert all(part in message for part, message in zip(WARNINGS[name], messages, strict=True))
    first.save(tmp_path / "a.gzt")
    for result in (first, opened(tmp_path / "a.gzt")[0], pickle.loads(pickle.dumps(first))):
        assert [term for _, term in result.coef.index] == RELEASED[name]["terms"]
        np.testing.assert_allclose(result.coef, RELEASED[name]["coef"], rtol=1e-9)
        predicted = result.predict(ROWS.loc[6:, ["id", "visit", "side", "x"]], given=ROWS[:6])
        np.testing.assert_allclose(predicted["mean"], RELEASED[name]["predicted"], rtol=1e-7)


@pytest.mark.parametrize("name", ["event", "event-column", "bars", "order"])
def test_a_refit_keeps_the_old_meaning(name):
    fit, _ = opened(FIXTURES / f"{name}.gzt")
    np.testing.assert_allclose(fit.model.update().fit(reml=fit.reml).coef, fit.coef, atol=1e-4)


def test_levels_corrects_a_saved_order():
    fit, _ = opened(FIXTURES / "order.gzt")
    corrected = fit.model.update(levels={"visit": ROWS["visit"].unique()}).fit()
    assert corrected.loglik > fit.loglik + 5
