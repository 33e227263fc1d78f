"""Trials in which a lower AIC is only a proposal, which left-out clusters must confirm.

AIC takes the model to be true and the clusters to be many. A search also tries many changes, and
some gain by chance. So a change is kept only if its gain on left-out clusters exceeds its own
standard error. For one more parameter that asks about 7.5 of the likelihood ratio statistic, where
AIC asks 2. A gain that comes from one cluster alone is no larger than its standard error.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from ...core.arrays import Floats, Ints
from ...design.design import Design
from ...runtime.errors import counted
from .. import folds
from ..cross_validation import Entry, Total, Training, scores_of, total_of
from .recipes import Arguments
from .trials import Setting, Trial, Trials, covariance_size, fit_fully, trial_of
from .warm_start import Start, accurate, climbed

# A precision that is estimated from fewer clusters than this has an infinite variance. So many are
# needed for each parameter of a group's own, and for a standard error over clusters.
FEWEST_CLUSTERS = 6
# The covariance as a whole needs this many clusters for each of its parameters.
_CLUSTERS_FOR_EACH = 2
_FOLDS = 10
# A change that gains less than this in AIC would hardly pass the check, and is spared it.
_WORTH_CHECKING = 4.0
# Of the changes of one stage, no more than these are checked.
_MOST_CHECKED = 3
# Log-likelihoods this close belong to one maximum, or to one model written in two ways.
_SAME = 0.01


def _fit_from(setting: Setting, current: Trial, model: Arguments) -> Trial:
    """Fit a change of a model by one climb, unless it has outgrown the clusters."""
    design = setting.design(model)
    size = covariance_size(design)
    clusters = len(design.ids)
    if size > max(clusters / _CLUSTERS_FOR_EACH, current.size):
        raise ValueError(
            f"Its covariance has {size} parameters, which need {_CLUSTERS_FOR_EACH * size} "
            f"clusters; there are {clusters}."
        )
    fitted = climbed(design, current.start, setting.reml)
    # A rule errs the same way in every cluster, so a coarse one could misjudge the whole model.
    return trial_of(accurate(design, fitted.estimate) if design.likelihood.mixed else fitted)


def _refit(start: Start, reml: bool, training: Training) -> tuple[Design, Floats]:
    return training.design, climbed(training.design, start.take(training.rows), reml).phi[None]


@dataclass
class CheckedTrials(Trials):
    """Changes are fitted by one climb each. Those that are kept are then fitted in full."""

    least_forecast: ClassVar[float] = _WORTH_CHECKING / 2

    # The model that the others are measured against; see `begin`.
    baseline: Arguments = field(init=False)
    _densities: dict[Arguments, Floats] = field(default_factory=dict)
    _climbed_once: set[Arguments] = field(default_factory=set)

    def begin(self, baseline: Arguments) -> bool:
        """Deal the folds, and score a model on them. Returns whether others can be checked."""
        self.baseline = baseline
        design = self.setting.design(baseline)
        sizes = folds.sizes_of(design)
        if len(sizes) < FEWEST_CLUSTERS:
            return False
        self._cluster: Ints = folds.clusters_of_rows(design)
        self._folds = folds.dealt(sizes, min(_FOLDS, len(sizes)), 0, folds.factors_of(design))
        self._densities[baseline] = self._cross_validated(baseline)[0]
        # What the baseline cannot predict, such as a level of the mean's, no model is asked to.
        self._scored = np.isfinite(self._densities[baseline])
        if self._scored.sum() < FEWEST_CLUSTERS:
            self._densities.clear()
        return bool(self._densities)

    def _cross_validated(self, model: Arguments) -> tuple[Floats, dict[int, str]]:
        """Each cluster's left-out log-density, and the reason for each that has none."""
        self.bar.set_postfix_str("left-out clusters")
        setting = self.setting
        trial = self.fits[model]
        learn = partial(_refit, trial.start, setting.reml)
        spec = setting.spec_of(model)
        spec = replace(spec, points=trial.points or spec.points)
        entry = Entry(spec, setting.data, self._cluster, learn)
        (scores,) = scores_of([entry], self._folds, replace(self.resources, progress=False))
        failed = {i: scores.failures[f] for i, f in enumerate(self._folds) if f in scores.failures}
        return scores.values, scores.unscored | failed

    def gain(self, model: Arguments, over: Arguments) -> Total:
        """How much higher one model's left-out log-density is than another's; NaN if unchecked."""
        if model not in self._densities or over not in self._densities:
            return Total(np.nan, np.nan)
        return total_of((self._densities[model] - self._densities[over])[self._scored])

    def _holds_up(self, model: Arguments, current: Arguments, errors: float) -> bool:
        """Whether a model gains more than so many standard errors on left-out clusters."""
        if model not in self._densities:
            values, reasons = self._cross_validated(model)
            reason = next((why for i, why in reasons.items() if self._scored[i]), "")
            if reason:
                del self.fits[model]
                self.left_out[model] = f"It fails once some clusters are left out. {reason}"
                return False
            self._densities[model] = values
        gain = self.gain(model, current)
        return gain.value > errors * gain.se - _SAME

    def confirms(self, model: Arguments, current: Arguments, errors: float) -> bool:
        """Whether a model holds up, and does so at the maximum that `Model.fit` finds for it."""
        if not self._holds_up(model, current, errors):
            return False
        if model not in self._climbed_once:
            return True
        self._climbed_once.remove(model)
        height = self.fits.pop(model).figures["loglik"]
        self.fits |= self._evaluate("full fit", partial(fit_fully, self.setting), [model])
        if model not in self.fits:
            return False
        if abs(self.fits[model].figures["loglik"] - height) > _SAME:
            del self._densities[model]
        return self.score(model) < self.score(current) and self._holds_up(model, current, errors)

    def run_changes(self, stage: str, models: Iterable[Arguments], current: Arguments) -> None:
        fit = partial(_fit_from, self.setting, self.fits[current])
        fits = self._evaluate(stage, fit, self._new(models))
        self.fits |= fits
        self._climbed_once |= fits.keys()

    def accepted(self, models: list[Arguments], current: Arguments) -> Arguments | None:
        """The first that left-out clusters confirm. A smaller model need only not lose on them."""
        size = self.fits[current].figures["n_params"]
        smaller = {model: self.fits[model].figures["n_params"] < size for model in models}
        bar = self.score(current) - _WORTH_CHECKING
        leaders = [model for model in smaller if smaller[model] or self.score(model) < bar]
        for model in leaders[:_MOST_CHECKED]:
            if self.confirms(model, current, errors=0 if smaller[model] else 1):
                return model
        return None

    def why(self, best: Arguments, ranked: list[Arguments], lower: int) -> str:
        """Why a model is recommended, though `lower` others in the table have a lower AIC."""
        if not self._densities:
            return (
                "Of the textbook models and your own, this has the least AIC. Too few clusters can "
                'be left out to check any change. criterion="bic" searches without that check.'
            )
        if best == self.baseline:
            reason = "This is the textbook model with the least AIC."
        else:
            gain = self.gain(best, self.baseline)
            row = f" (row {ranked.index(self.baseline)})" if self.baseline in ranked else ""
            reason = (
                f"On left-out clusters this model gains {gain.value:z.1f} in log-density, with a "
                f"standard error of {gain.se:.1f}, over the textbook model with the least AIC{row}."
            )
        if not lower:
            return f"{reason} No model that was ranked has a lower AIC."
        return (
            f"{reason} {counted(lower, 'other model')} had a lower AIC, but a change is kept only "
            "if it gains more than its standard error on left-out clusters."
        )
