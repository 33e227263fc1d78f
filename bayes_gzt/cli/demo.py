"""`bayes-gzt demo`: the usual mixed model of the sleep study, and what the regressions add."""

import textwrap

import pandas as pd

from .. import datasets
from ..api.comparing import lrt
from ..api.model import Model

# The variance and the correlation of what the random intercept and slope leave.
_FORMULAS = [
    ("~ 1", "~ 0"),
    ("~ Days", "~ 0"),
    ("~ Days", "~ gap(Days)"),
    ("~ Days", "~ ar1(Days)"),
    ("~ Days", "~ ar1(Days) + gap(Days)"),
]
_READING = (
    "So the regression finds what the random slope misses. AR(1) describes that better, and the "
    "regression then finds nothing more. The mean's slope hardly depends on the choice."
)


class Demo:
    """A fit for each pair of formulas, a table of them, and two tests of the term gap(Days)."""

    def __init__(self) -> None:
        data = datasets.sleepstudy()
        model = Model("Reaction ~ Days + (Days | Subject)", data, cluster="Subject")
        self.fits = [model.update(variance=v, correlation=c).fit() for v, c in _FORMULAS]
        self.usual, spread, self.gap, serial, both = self.fits
        self.test_of_gap = lrt(spread, self.gap)
        self.test_beyond_ar1 = lrt(serial, both)
        self.table = pd.DataFrame(_FORMULAS, columns=["variance", "correlation"]).assign(
            aic=[fit.aic for fit in self.fits],
            slope=[fit.coef["mean", "Days"] for fit in self.fits],
            se=[fit.se["mean", "Days"] for fit in self.fits],
        )

    def __str__(self) -> str:
        paragraphs = [
            "Sleep study (Belenky and others, 2003): reaction times over ten days of short "
            "sleep.\nThe usual model gives each subject an intercept and a slope.",
            self.usual.summary(),
            "Keep those, and model the variance and the correlation of what they leave:",
            self.table.round({"aic": 1, "slope": 2, "se": 2}).to_string(index=False),
            f"Is any correlation left? ~ gap(Days) against ~ 0:\n{self.test_of_gap}",
            f"Does AR(1) miss anything? gap(Days) on top of it:\n{self.test_beyond_ar1}",
            textwrap.fill(_READING, 96),
        ]
        return "\n\n".join(paragraphs)
