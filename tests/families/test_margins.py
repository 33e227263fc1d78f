"""Every registered family on its own: its density, its total, and its mean and variance."""

import numpy as np
import pytest
from family_twins import example, log_density, repeated, twins
from scipy import integrate, special

from bayes_gzt.families import FAMILIES
from bayes_gzt.families.counts import Counts, Mass
from bayes_gzt.families.elliptical import EllipticalFamily
from bayes_gzt.families.gamma import Gamma
from bayes_gzt.families.margin import Margin
from bayes_gzt.families.negbin import NegativeBinomial
from bayes_gzt.families.poisson import Poisson
from bayes_gzt.families.student import StudentT

DRAWS = 20_000


def our_log_density(family, y, rows):
    if isinstance(family, EllipticalFamily):
        quad = (y - rows.mu) ** 2 * np.exp(-rows.log_dispersion)
        return family.radial(rows.own, np.ones(len(y)), quad) - rows.log_dispersion / 2
    return Margin.log_density(family, y, rows)[0]  # from the scores, which a copula uses


def draws(family, rows, rng):
    z = rng.normal(size=len(rows.known))
    if isinstance(family, EllipticalFamily):
        mixing = family.mixing(rows.own, rng, (1, len(z)))[0]
        return rows.mu + np.exp(rows.log_dispersion / 2) * z * mixing
    return family.quantile(z, rows)


def check_density(name, link=None):
    family, rows = example(name, link)
    for row, twin in enumerate(twins(name, rows)):
        y = twin.ppf([1e-7, 0.02, 0.3, 0.5, 0.8, 0.99, 1 - 1e-7])
        y = y[np.isfinite(log_density(twin, y))]  # a proportion may round to 1
        ours = our_log_density(family, y, repeated(rows, row, len(y)))
        np.testing.assert_allclose(ours, log_density(twin, y), rtol=1e-8, atol=1e-9)
        if not isinstance(family, EllipticalFamily):
            upper = family.locate(y, repeated(rows, row, len(y))).limits[1]
            np.testing.assert_allclose(special.ndtr(upper), twin.cdf(y), rtol=1e-8)


def check_total(name, link=None):
    family, rows = example(name, link)
    for row in range(len(rows.known)):
        least, most = (float(np.max(end)) for end in family.support(repeated(rows, row, 1)))

        def density(y, row=row):
            y = np.asarray(y, float)
            same = repeated(rows, row, y.size)
            if isinstance(family, Counts):  # an interval of scores would make any total 1
                return np.exp(family.mass(y, same).log)
            return np.exp(our_log_density(family, y.ravel(), same)).reshape(y.shape)

        if family.discrete:
            values = family.level_values if family.labels else np.arange(least, min(most, 500) + 1)
            total = density(values).sum()
        else:
            middle = family.mean(repeated(rows, row, 1))[0]
            ends = np.nextafter([least, most], middle) if np.isfinite(most) else [least, most]
            with np.errstate(all="ignore"):
                halves = integrate.tanhsinh(density, [ends[0], middle], [middle, ends[1]])
            total = halves.integral.sum()
        assert total == pytest.approx(1, abs=1e-6)


def check_moments(name, link=None):
    family, rows = example(name, link)
    means, variances = family.mean_and_variance(rows)
    np.testing.assert_array_equal(family.mean(rows), means)
    for row, (mean, variance) in enumerate(zip(means, variances, strict=True)):
        y = draws(family, repeated(rows, row, DRAWS), np.random.default_rng(row))
        for values, expected in ((y, mean), ((y - y.mean()) ** 2, variance)):
            assert abs(values.mean() - expected) < 4.5 * values.std() / np.sqrt(DRAWS)


CHECKS = [check_density, check_total, check_moments]


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize(
    ("name", "link"), [(name, link) for name, kind in FAMILIES.items() for link in kind.links]
)
def test_a_family(check, name, link):
    check(name, link)


class TripledMean(Poisson):
    def mean_and_variance(self, rows):
        return 3 * rows.mu, rows.mu


class WrongVariance(Gamma):
    def mean_and_variance(self, rows):
        mean, variance = super().mean_and_variance(rows)
        return mean, 1.2 * variance


class ShortOfOne(Poisson):
    def mass(self, y, rows):
        log, slopes = super().mass(y, rows)
        return Mass(log - 1e-3, slopes)


class LostConstant(StudentT):
    def radial(self, own, m, quad):
        return super().radial(own, m, quad) + 1e-3


class PrecisionForDispersion(NegativeBinomial):
    """A sound distribution, but not the one that the manual describes."""

    def mass(self, y, rows):
        return super().mass(y, rows.having("variance", -rows.log_dispersion))

    tail = Counts.tail


@pytest.mark.parametrize(
    ("broken", "check"),
    [
        (TripledMean, check_moments),
        (WrongVariance, check_moments),
        (ShortOfOne, check_total),
        (LostConstant, check_total),
        (LostConstant, check_density),
        (PrecisionForDispersion, check_density),
    ],
)
def test_each_check_can_fail(broken, check, monkeypatch):
    monkeypatch.setitem(FAMILIES, broken.name, broken)
    with pytest.raises(AssertionError):
        check(broken.name)


@pytest.mark.parametrize("name", [n for n, kind in FAMILIES.items() if issubclass(kind, Counts)])
def test_a_summed_tail_equals_the_closed_form(name):
    family, rows = example(name)
    summed = type("Summed", (type(family),), {"tail": Counts.tail})
    other = summed.of(**{"trials": "n"} if family.column else {})
    for y in (np.zeros(4), np.array([1.0, 2, 3, 4]), np.array([1.0, 4, 9, 29])):
        ours, theirs = family.locate(y, rows), other.locate(y, rows)
        np.testing.assert_allclose(ours.limits, theirs.limits, rtol=1e-9)
        for part, slopes in ours.slopes.items():
            np.testing.assert_allclose(slopes, theirs.slopes[part], rtol=1e-7, atol=1e-10)
