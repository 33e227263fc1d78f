"""Files that the first release saved from formulas whose meaning has been corrected since."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_gzt as gzt

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASED = json.loads((FIXTURES / "old-rules.json").read_text())
CHANGED = {
    "response": ["mean"],
    "logic": ["mean", "variance"],
    "lags": ["correlation"],
    "precedence": ["mean"],
}


def opened(path, parts):
    with pytest.warns(gzt.GZTWarning, match="old meaning") as caught:
        result = gzt.load(path)
    assert len(caught) == len(parts)
    assert all(f"the {p} formula" in str(w.message) for p, w in zip(parts, caught, strict=True))
    return result


@pytest.mark.parametrize("name", CHANGED)
def test_they_keep_their_meaning_and_can_be_saved_again(name, tmp_path):
    first = opened(FIXTURES / f"{name}-v1.gzt", CHANGED[name])
    first.save(tmp_path / "a.gzt")
    again = opened(tmp_path / "a.gzt", CHANGED[name])
    for result in (first, again, pickle.loads(pickle.dumps(first))):
        assert [term for _, term in result.coef.index] == RELEASED[name]["terms"]
        np.testing.assert_allclose(result.coef, RELEASED[name]["coef"], rtol=1e-9)
        predicted = result.predict(pd.DataFrame(RELEASED["rows"])).iloc[:, 0]
        np.testing.assert_allclose(predicted, RELEASED[name]["predicted"], rtol=1e-9)


def test_smaller_models_keep_the_old_meaning_and_new_formulas_do_not():
    fit = opened(FIXTURES / "logic-v1.gzt", CHANGED["logic"])
    spelt_out = fit.model.update(formula="y ~ t + I(x > 0 | z > 0)", variance="~ 0 + I(1 * flag)")
    np.testing.assert_allclose(fit.drop1(), spelt_out.fit().drop1(), rtol=1e-6)
    assert ("variance", "flag[False]") in fit.model.update(variance="~ 0 + flag").terms
