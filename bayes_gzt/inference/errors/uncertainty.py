"""The covariances and degrees of freedom of one estimate, computed when first needed."""

from functools import cached_property
from itertools import compress
from typing import Literal, get_args

import numpy as np

from ...core.arrays import Flags, Floats
from ...design.design import Design
from ...estimation import folds, vanishing
from ...estimation.estimate import Estimate
from ...estimation.identification import restricted_information
from ...estimation.information import inverse_root, observed_information
from ...estimation.shards import shards_of
from ...estimation.subspace import Subspace
from ...families.joining.base import Curvature
from ...likelihood import mean_information, observed
from ...likelihood.shared import profiled
from ...runtime.errors import choose, counted, listed, warn
from ...runtime.threads import serial_blas
from . import jackknife, kenward_roger, sandwich, scales
from .evidence import Evidence, observed_along, without_scales
from .leave_out import LeaveOut

type Cov = Literal["fisher", "observed", "cr0", "cr2", "kr", "jackknife"]

KINDS: tuple[Cov, ...] = get_args(Cov.__value__)

# Under REML the likelihood's information stands for the restricted one while it overstates no
# direction by more than this share allows, which is 12% in a standard error.
_CLOSE_TO_RESTRICTED = 0.8
# Numbers held at once while degrees of freedom are computed.
_MOST_VALUES = 4_000_000
# Near a variance of zero Satterthwaite's degrees of freedom go to zero too, and an interval would
# grow without bound. A variance cannot be negative, and a half-normal one has about this many.
FEWEST_DF = 4.0
# A contrast involves a coefficient if it has more than this share of its largest weight there.
_ROUNDING = 1e-9
# Where the mean has used up nearly all the clusters, a test keeps at least this share of them.
_LEAST_DEFLATION = 0.01
# Outside a Gaussian mean, a term's test is too bold with few clusters unless its scores have the
# tails of a t. This many degrees of freedom held its size in benchmarks/bands.py.
_DF_PER_CLUSTER = 0.5
# In benchmarks/glmm_coverage.py, normal intervals are too narrow at 20 clusters and right at 100.
_FEW_CLUSTERS = 30

_ON_A_FOLD = (
    "The data ask for correlations beyond those that these terms can give together, so the "
    "estimate lies at the end of their reach. The expected information is singular there, and the "
    "errors of the covariance's coefficients come from the observed one. For their intervals "
    "prefer profile(), or fit a freer correlation formula."
)
_TOO_NARROW = (
    "With so few clusters, the intervals of terms that are constant within them are too narrow. "
    'cov="jackknife" is more reliable.'
)
_AVERAGE_INFORMATION = (
    "With random terms that span clusters, the errors of the covariance's coefficients come from "
    'the average of the expected and the observed information. cov="observed" uses the second.'
)


def require_independent(design: Design, what: str) -> None:
    """Refuse a method that takes each cluster for an independent draw, if they share effects."""
    if spanning := [term for term in design.encoder.random if term.spans]:
        raise ValueError(
            f"{what} needs independent clusters, but {listed(term.text for term in spanning)} "
            "spans them, so that they share its effects. Use the default errors. Or if one "
            "grouping contains all the others, pass that as cluster=."
        )


class Uncertainty:
    """Standard errors of every kind, as roots of the covariance of the working coefficients.

    A coefficient on the boundary counts as known.
    """

    def __init__(self, design: Design, estimate: Estimate) -> None:
        self._design = design
        self._estimate = estimate
        self._likelihood = design.likelihood
        self._mean = design.blocks["mean"]
        self._shards = shards_of(design, "A standard error")
        self._sandwiches: dict[bool, Floats] = {}
        self._robust_dfs: dict[tuple[bool, bytes], Floats] = {}
        self._evidence: dict[Cov, list[Evidence]] = {}
        # Otherwise `_fisher` is only a stand-in, whose root scales the differences of the score.
        self._has_fisher = design.likelihood.provides("a Fisher information")
        self.default: Cov = "fisher" if self._has_fisher and not estimate.priors else "observed"

    @cached_property
    def subspace(self) -> Subspace:
        """The coefficients that were free at the optimum, and so have errors."""
        return self._searched.pinning(self._estimate.boundary, self._estimate.phi)

    @cached_property
    def _searched(self) -> Subspace:
        return Subspace.holding(self._design.units, self._estimate.fixed)

    @cached_property
    def _vanished(self) -> list[vanishing.Vanished]:
        parts = vanishing.vanished(self._likelihood, self._estimate.phi, self._searched)
        blocks = self._design.blocks
        return [sunk for sunk in parts if self._estimate.boundary[blocks[sunk.part]].any()]

    @cached_property
    def _varied(self) -> Subspace:
        """`subspace`, with the finite combinations of any infinite coefficients."""
        if not self._vanished:
            return self.subspace
        phi = self._estimate.phi
        stopped = self._estimate.boundary & ~vanishing.infinite(self._searched, self._vanished)
        return vanishing.holding(self._searched.pinning(stopped, phi), phi, self._vanished)

    @cached_property
    def of_mean(self) -> Flags:
        """The columns of the Fisher root that belong to the mean."""
        return np.asarray(self._varied.basis[self._mean].any(0))

    def kind(self, kind: Cov | None) -> Cov:
        """The kind of covariance that is asked for, or the default. One that fails is refused."""
        kind = self.default if kind is None else choose("covariance", kind, KINDS)
        if kind == "fisher":
            self._likelihood.require("a Fisher information", 'cov="fisher"')
        if kind in ("cr0", "cr2", "jackknife"):
            require_independent(self._design, f'cov="{kind}"')
        if kind not in ("fisher", "observed"):
            self._likelihood.require("no shrinkage", f'cov="{kind}"')
        if kind == "kr":
            kenward_roger.check(self._design, self._estimate)
        if kind == "jackknife":
            jackknife.check(self._design, self._estimate)
            if self._fold is not None:
                raise ValueError(
                    'cov="jackknife" would give errors near zero here, since the refits stay where '
                    'the estimate is: at the end of what the correlation terms can give. Use "cr2".'
                )
        return kind

    def root(self, kind: Cov | None = None) -> Floats:
        """L, with LL' the covariance."""
        kind = self.kind(kind)
        if self._overlap_warning:
            warn(self._overlap_warning)
        with serial_blas():
            if kind == "fisher" or np.isnan(self._model_based).any():
                return self._model_based
            if kind in ("cr0", "cr2"):
                return self._robust(kind == "cr2")
            observed = self._observed if self._fold is None else self._fold
            if np.isnan(observed).any() and not self._estimate.optimizer.failure:
                raise ValueError(
                    "The observed information is not positive definite, so this point is not a "
                    "maximum. Fit again with starts=5."
                )
            if kind == "observed" or np.isnan(observed).any():
                return observed
            if kind == "kr":
                return self._kenward_roger
            for note in self._jackknife.notes:
                warn(note)
            return self._jackknife.root

    def notes(self, kind: Cov | None) -> tuple[str, ...]:
        """What the reader of these errors needs to be told."""
        kind = self.kind(kind)
        if self._fold is not None:
            return (_ON_A_FOLD,)
        notes = tuple(map(self._note_of, self._vanished))
        if kind == "fisher" and self._likelihood.spans:
            return (_AVERAGE_INFORMATION,)
        if kind != "jackknife" and self._rests_on_few_clusters:
            return (*notes, _TOO_NARROW)
        if kind != "jackknife" or np.isnan(self._fisher).any():
            return notes
        with serial_blas():
            return notes + self._jackknife.notes

    @property
    def _rests_on_few_clusters(self) -> bool:
        """Whether this is a generalised mixed model with few clusters, which has a jackknife."""
        likelihood = self._likelihood
        if likelihood.spans or likelihood.shared or self._estimate.priors:
            return False
        in_mean = likelihood.mixed_terms and "mean" in likelihood.mixed_terms.parts
        return bool(in_mean and self._shards.in_memory and self._shards.n_clusters < _FEW_CLUSTERS)

    def _note_of(self, sunk: vanishing.Vanished) -> str:
        what = "share of extra zeros" if sunk.part == "zero" else "dispersion"
        rows = counted(sunk.rows.sum(), "row") if self._shards.in_memory else "some rows"
        titles = compress(self._design.titles, vanishing.infinite(self._searched, [sunk]))
        return (
            f"The {what} is zero in {rows}, so these coefficients are infinite: {listed(titles)}. "
            "The values shown for them only stand for that limit, and have no standard error."
        )

    @cached_property
    def curvature(self) -> Curvature | None:
        """The likelihood's expected information, and in memory each cluster's score."""
        estimate = self._estimate
        return estimate.curvature or self._shards.objective(estimate.reml).curvature(estimate.phi)

    @cached_property
    def _prior_information(self) -> Floats:
        root = self._estimate.prior_root
        return np.zeros((self._likelihood.size,) * 2) if root is None else root.T @ root

    @cached_property
    def _overlap_warning(self) -> str:
        return scales.overlap_warning(self._shards)

    @cached_property
    def _expected(self) -> Floats:
        """The expected information, with that of any priors."""
        assert self.curvature is not None
        estimate = self._estimate
        if self._likelihood.shared and not estimate.priors:
            scales.check_distinct(self._shards, np.isnan(estimate.fixed))
        return self._prior_information + scales.marginal_information(
            self._shards, estimate.phi, self.curvature.information, estimate.reml
        )

    @cached_property
    def _fisher(self) -> Floats:
        if self.curvature is None:
            return np.full(self._varied.basis.shape, np.nan)
        information = self._expected
        if self._estimate.reml and not scales.are_variances(self._likelihood):
            restricted = restricted_information(
                self._shards, self._estimate.phi, information, self._varied, _CLOSE_TO_RESTRICTED
            )
            information = restricted.information if restricted else information
        return inverse_root(information, self._varied.basis)

    def _score(self, point: Floats) -> Floats:
        """That of what was maximised, with a prior taken to be normal around the estimate.

        The scales of shared terms have no score, and their expected information stands in.
        """
        block = self._design.blocks["scale"]
        move = point - self._estimate.phi
        given_scales = point.copy()
        given_scales[block] = self._estimate.phi[block]
        score = self._shards.objective(self._estimate.reml).score(given_scales)
        if self._likelihood.shared:
            of_scales = self._expected[block] - self._prior_information[block]
            score -= move[block] @ of_scales
            score[block] = -of_scales @ move
        return score - self._prior_information @ move

    @cached_property
    def _fold(self) -> Floats | None:
        """The observed root, if the estimate lies on a fold. A saved fit must find it again."""
        estimate = self._estimate
        if estimate.fold is not None or estimate.curvature or estimate.optimizer.failure:
            return estimate.fold
        if not self._shards.in_memory or self.curvature is None:
            return None
        return folds.root_on_fold(
            self._score, estimate.phi, self._design.blocks, self._expected, self._varied.basis
        )

    @cached_property
    def _model_based(self) -> Floats:
        """The Fisher root. On a fold only the mean has one, and the rest is the observed root."""
        if self._fold is None:
            return self._fisher
        of_mean, of_others = (
            self._varied.basis[:, which] for which in (self.of_mean, ~self.of_mean)
        )
        root = np.zeros(self._fold.shape)
        root[:, self.of_mean] = inverse_root(self._expected, of_mean)
        root[:, ~self.of_mean] = of_others @ np.linalg.qr(self._fold.T @ of_others, mode="r").T
        return root

    @cached_property
    def mean_root(self) -> Floats:
        """The root (p, free) of the mean's model-based covariance."""
        return self.root("fisher")[self._mean][:, self.of_mean]

    @cached_property
    def _observed(self) -> Floats:
        phi = self._estimate.phi
        exact = self.of_mean & self._likelihood.linear
        known = None
        if self._has_formula:
            exact = ~self._fisher[self._design.blocks["family"]].any(0)
            known = self._fisher.T @ self._analytic() @ self._fisher
        unitless = self._design.blocks.besides("mean")
        one_sided = bool(self._likelihood.mixed) or self._likelihood.spans  # whose scores are slow
        information = observed_information(
            self._score, phi, self._fisher, exact, known, unitless, one_sided
        )
        return self._fisher @ inverse_root(information, np.eye(len(information)))

    @property
    def _has_formula(self) -> bool:
        """Whether the observed information comes from its formula, and not from differences."""
        phi = self._estimate.phi
        reml = self._estimate.reml
        plain = self._shards.in_memory and self._likelihood.provides("no shrinkage")
        return plain and observed.suits(self._likelihood, phi, reml)

    def _analytic(self) -> Floats:
        """The observed information, but for the family's own parameters."""
        assert self.curvature is not None
        reml = self._estimate.reml
        spread = self._likelihood.spread
        free = self._fisher.any(1)
        mean_root = self.mean_root if reml else None
        information = observed.hessian(
            self._likelihood, self._estimate.phi, self.curvature.information, free, mean_root
        )
        if reml:
            information[np.ix_(spread, spread)] += self._moves.lost
        return information + self._prior_information

    @cached_property
    def _moves(self) -> mean_information.Moves:
        return mean_information.moves(self._likelihood, self._estimate.phi, self.mean_root)

    @cached_property
    def _spread_root(self) -> Floats:
        """The root of the covariance of the covariance's parameters, and then of the scales.

        It is the observed one, as in lmerTest, unless there are scales, which have none.
        """
        spread = np.append(self._likelihood.spread, self._design.blocks.places("scale"))
        kind: Cov = "fisher" if scales.are_variances(self._likelihood) else "observed"
        basis = self._varied.basis[spread][:, self._varied.basis[spread].any(0)]
        root = basis.T @ self.root(kind)[spread]
        return np.asarray(basis @ np.linalg.qr(root.T, mode="r").T) if root.size else basis

    @cached_property
    def _kenward_roger(self) -> Floats:
        """The mean's adjusted covariance beside the observed one of the rest, which it rests on."""
        phi = self._estimate.phi
        squares = self._shards.sum(mean_information.squares, phi, self.mean_root, self._spread_root)
        inflation = kenward_roger.inflation(self._variance_slopes, squares)
        root = np.zeros(self._fisher.shape)
        root[self._mean, self.of_mean] = self.mean_root @ inflation
        root[self._likelihood.spread[:, None], ~self.of_mean] = self._spread_root
        return root

    @cached_property
    def _jackknife(self) -> jackknife.Jackknife:
        if self._estimate.optimizer.failure or not self._fisher.size:
            return jackknife.Jackknife(np.full(self._fisher.shape, np.nan))
        assert self.curvature is not None
        basis = self._varied.basis
        unit = inverse_root(self.curvature.information, basis)
        half = np.linalg.solve(basis.T @ self.root("observed"), basis.T @ unit)
        scores = self.curvature.scores @ unit
        reml, phi = self._estimate.reml, self._estimate.phi
        around = LeaveOut(self._likelihood, reml, phi, self._varied, unit, half.T @ half, scores)
        return jackknife.covariance(self._design, around)

    @cached_property
    def _leverage(self) -> sandwich.Leverage:
        return sandwich.Leverage(self._shards, self._estimate.phi, self.mean_root)

    def _robust(self, adjusted: bool) -> Floats:
        if self._estimate.priors:
            raise ValueError("Robust covariances are not defined for a fit with priors.")
        if adjusted and not self._likelihood.provides("Gaussian errors"):
            cause = f'family="{self._likelihood.family.name}"'
            if self._likelihood.mixed:
                cause = "random terms that are integrated numerically"
            raise ValueError(
                f'CR2 assumes Gaussian errors; with {cause}, use "cr0" or "jackknife".'
            )
        bread = self._model_based if self._has_fisher else self.root("observed")
        root = self._sandwich(bread, adjusted)
        if self._fold is None:
            return root
        assert self.curvature is not None
        return np.hstack([root, folds.across(self._fold, self.curvature.information)])

    @cached_property
    def _lone_warning(self) -> str:
        return sandwich.lone_warning(self._shards)

    def _sandwich(self, bread: Floats, adjusted: bool) -> Floats:
        assert self.curvature is not None
        if self._lone_warning:
            warn(self._lone_warning)
        if adjusted not in self._sandwiches:
            adjust = (self._leverage, self.of_mean) if adjusted else None
            self._sandwiches[adjusted] = sandwich.root(
                self._shards, self._estimate.phi, self.curvature.scores, bread, adjust
            )
        return self._sandwiches[adjusted]

    def _robust_df(self, directions: Floats, adjusted: bool) -> Floats:
        signs = np.sign(directions[:, :1])  # which do not matter, and so are left out of the key
        key = (adjusted, np.where(signs < 0, -directions, directions).tobytes())
        if key not in self._robust_dfs:
            self._robust_dfs[key] = sandwich.degrees_of_freedom(
                self._shards, self._leverage, directions, adjusted
            )
        return self._robust_dfs[key]

    def common_df(self, kind: Cov | None) -> float:
        """The degrees of freedom of whatever does not concern the mean alone."""
        return self._shards.n_clusters - 1.0 if kind == "jackknife" else np.inf

    def degrees_of_freedom(self, contrasts: Floats, kind: Cov | None) -> Floats:
        """Those of the t test of each row of `contrasts` (c, k); infinite for a z test."""
        df = np.full(len(contrasts), self.common_df(kind))
        kind = self.kind(kind)
        regular = not (self._estimate.priors or self._estimate.optimizer.failure)
        if kind == "jackknife" or not (regular and self._likelihood.provides("Gaussian errors")):
            return df
        whitened = contrasts[:, self._mean] @ self.mean_root
        chosen = ~contrasts[:, self._design.blocks.besides("mean")].any(1) & whitened.any(1)
        if not chosen.any():
            return df
        directions = whitened[chosen] / np.linalg.norm(whitened[chosen], axis=1, keepdims=True)
        if kind in ("cr0", "cr2"):
            df[chosen] = self._robust_df(directions, kind == "cr2")
        elif self._likelihood.linear:
            # For one contrast, Kenward and Roger's degrees of freedom are Satterthwaite's.
            df[chosen] = _satterthwaite(self._variance_slopes, directions)
        if shared := self._likelihood.shared:  # whose variances vanish with their scales
            along = np.abs(contrasts @ shared.directions).max(1)
            shrunk = along > _ROUNDING * np.abs(contrasts).max(1)
            df[shrunk] = np.maximum(df[shrunk], FEWEST_DF)
        return df

    def f_reference(self, contrasts: Floats, kind: Cov | None) -> tuple[float, float]:
        """The factor on the Wald statistic of `contrasts` (q, k), and the denominator's df."""
        kind = self.kind(kind)
        q = len(contrasts)
        if kind == "jackknife":  # Hotelling's T², as the covariance has n − 1 degrees of freedom
            df = self.common_df(kind)
            return (df - q + 1) / df, df - q + 1
        independent = np.linalg.svd(contrasts @ self.root(kind), full_matrices=False)[0].T
        dfs = self.degrees_of_freedom(independent @ contrasts, kind)
        if q > 1 and kind == "kr":
            if contrasts[:, self._design.blocks.besides("mean")].any() or np.isinf(dfs).all():
                return 1.0, np.inf
            whitened = contrasts[:, self._mean] @ self.mean_root
            if reference := kenward_roger.f_reference(self._variance_slopes, whitened):
                return reference
            warn(
                f"There are too few clusters for the Kenward-Roger F test of {q} contrasts. The "
                "test keeps the adjusted covariance, with Satterthwaite's degrees of freedom."
            )
        if q == 1 or not 2 < dfs.min() < np.inf:
            return 1.0, float(dfs.min())
        # Fai and Cornelius (1996): match the mean of the sum of independent squared t statistics.
        expected = (1 + 2 / (dfs - 2)).sum()
        return 1.0, float(2 * expected / (expected - q))

    @cached_property
    def _variance_slopes(self) -> Floats:
        """How the whitened mean's covariance moves, along independent unit errors of the rest."""
        if self._estimate.reml and self._has_formula:  # which has computed them
            return np.tensordot(self._spread_root.T, self._moves.slopes, 1)
        return self._slopes_of(self.mean_root, self._estimate.phi)

    def _slopes_of(self, root: Floats, phi: Floats) -> Floats:
        """Likewise for any columns (p, c) of unit information, given the scales in φ."""
        of_spread = self._shards.sum(mean_information.slopes, phi, root)
        of_scales = scales.prior_slopes(self._likelihood, phi, root)
        return np.tensordot(self._spread_root.T, np.concatenate([of_spread, of_scales]), 1)

    def _terms(self, kind: Cov | None) -> list[Evidence]:
        """The evidence about each shared term; none if the fit has failed."""
        kind = self.kind(kind)
        shared = self._likelihood.shared
        if shared is None or self._estimate.optimizer.failure:
            return []
        if kind not in self._evidence:
            phi = self._estimate.phi
            free = without_scales(self._varied, phi)
            score = self._score(phi)
            score -= free.basis @ (free.basis.T @ score)  # which a prior's slope would cancel
            information = self._expected
            if kind == "observed" or self._fold is not None:
                basis = np.hstack([free.basis, shared.directions[:, shared.sds(phi) == 0]])
                information = observed_along(self._score, phi, basis, information)
            self._evidence[kind] = Evidence.of_terms(self._design, phi, free, score, information)
        return self._evidence[kind]

    def wide_root(self, kind: Cov | None) -> Floats:
        """`root`, with further columns for the error of the scales that were estimated."""
        root = self.root(kind)
        estimated = np.isnan(self._estimate.fixed[self._design.blocks["scale"]])
        with serial_blas():
            terms = compress(self._terms(kind), estimated)
            return np.hstack([root, *map(Evidence.widening, terms)])

    def term_tests(self, kind: Cov | None) -> Floats:
        """Each shared term's edf, statistic and p-value: shape (s, 3). Priors allow no test."""
        tests = np.full((self._design.blocks.count("scale"), 3), np.nan)
        with serial_blas():
            for j, term in enumerate(self._terms(kind)):
                tests[j, 0] = term.edf(term.scale)
                if not self._estimate.priors:
                    tests[j, 1:] = term.test(*self._reference(j, term))
        return tests

    @property
    def independent_units(self) -> int:
        """The number of clusters, or of rows if the model does not correlate them."""
        return self._shards.n_clusters if self._design.correlated else self._shards.n_obs

    def _reference(self, j: int, term: Evidence) -> tuple[float, float]:
        """The df of the estimated variance of the j-th term's scores, and its bias as a factor.

        In a Gaussian mean they are Satterthwaite's, for the line or the first direction. Maximum
        likelihood lacks a part of REML's score, and one step of Newton's method gives the bias.
        """
        likelihood = self._likelihood
        shared = likelihood.shared
        assert shared
        leading = np.hstack([term.line, term.directions[:, :1]])[self._mean]
        in_mean = self._design.encoder.penalised[j][0] == "mean"
        if not (likelihood.linear and in_mean and leading.size):
            return max(_DF_PER_CLUSTER * self.independent_units, FEWEST_DF), 1.0
        phi = self._estimate.phi
        without_prior = np.where(np.arange(len(phi)) == shared.scales[j], 0.0, phi)
        slopes = np.einsum("ecc->ce", self._slopes_of(leading, without_prior))
        slope = max(slopes, key=np.linalg.norm)
        deflation = 1.0
        if not self._estimate.reml:
            ordinary = self._varied.pinning(~likelihood.ordinary, phi).directions("mean")
            integrated = shared.directions[:, shared.within(self._mean) & (shared.sds(phi) > 0)]
            root = inverse_root(self._expected, profiled(self._expected, ordinary, integrated))
            lacking = np.einsum("ecc->e", self._slopes_of(root[self._mean], phi)) / 2
            deflation = float(np.clip(1 - slope @ lacking, _LEAST_DEFLATION, 1))
        with np.errstate(divide="ignore"):
            return float(2 * deflation / (slope @ slope)), deflation


def _satterthwaite(slopes: Floats, directions: Floats) -> Floats:
    """2v² / var(v) for the variance v of each contrast, which here is 1."""
    pieces = np.array_split(directions, 1 + directions.size * len(slopes) // _MOST_VALUES)
    spread = [(((a @ slopes) * a).sum(-1) ** 2).sum(0) for a in pieces]
    with np.errstate(divide="ignore"):
        return np.asarray(2 / np.concatenate(spread))
