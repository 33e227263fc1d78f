"""CR2 must not depend on how its clusters are batched, nor on the shortcut for slight ones."""

import pytest
from pandas.testing import assert_frame_equal

import bayes_gzt as gzt
from bayes_gzt.inference.errors import sandwich


def cr2_table():
    data = gzt.datasets.sleepstudy().sample(150, random_state=0)  # clusters of many sizes
    model = gzt.Model("Reaction ~ Days", data, cluster="Subject", correlation="~ ar1(Days)")
    return model.fit().table("cr2")


@pytest.mark.parametrize(
    ("name", "value", "tolerance"),
    [("_MOST_VALUES", 12, 1e-10), ("_SLIGHT", 0.1, 1e-3)],  # the series errs by about 0.1³ / 3
)
def test_cr2_is_the_same_by_another_route(name, value, tolerance, monkeypatch):
    expected = cr2_table()[["se", "df"]]
    monkeypatch.setattr(sandwich, name, value)
    assert_frame_equal(cr2_table()[["se", "df"]], expected, rtol=tolerance, atol=0)
