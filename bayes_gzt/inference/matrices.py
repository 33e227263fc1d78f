"""The fitted correlations and covariances of one cluster, and of any pairs of rows."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..covariance.covariance import Covariance
from ..design.design import Design
from ..families.joining.mixed.pairs import Node, Pairs, covariances_at_nodes
from ..likelihood.likelihood import Likelihood, evaluating
from . import correlation_scales


def _over_effects(likelihood: Likelihood, pairs: Pairs, phi: Floats, a: Ints, b: Ints) -> Floats:
    """A mixed model's correlations: the latent ones, if it has two scales."""
    if likelihood.joint.has_two_scales:
        return pairs.latent(a, b)
    nu = likelihood.df(phi)
    return pairs.scale(a, b, nu) / np.sqrt(pairs.scale(a, a, nu) * pairs.scale(b, b, nu))


def correlations_of(likelihood: Likelihood, a: Ints, b: Ints) -> Callable[[Floats], Floats]:
    """The function of φ that gives the correlation of rows a and b, random terms included."""
    model = likelihood.covariance

    def over_effects(phi: Floats) -> Floats:
        with evaluating():
            pairs = Pairs(likelihood.family, likelihood.moments(phi))
            return _over_effects(likelihood, pairs, phi, a.ravel(), b.ravel()).reshape(a.shape)

    if likelihood.mixed:
        return over_effects
    if not model.by_row:
        stored = likelihood.layout.stored_rows(a, b)
        return lambda phi: model.at(likelihood.blocks.split(phi)).rho[stored]

    def correlations(phi: Floats) -> Floats:
        covariance = model.at(likelihood.blocks.split(phi))
        variances = covariance.variances()
        return covariance.entries(a, b) / np.sqrt(variances[a] * variances[b])

    return correlations


def _square(size: int) -> Ints:
    """The place of each entry of a square matrix, once it is flattened."""
    return np.arange(size**2).reshape(size, size)


class Cluster:
    """One cluster's rows in the data's order, whether or not they have a response.

    Its matrices are those of a new cluster like it: they average over all the random effects.
    """

    def __init__(self, design: Design, cluster_id: Hashable) -> None:
        self._design = design
        self.members = design.members(cluster_id)
        placed = design.arrangement
        model = design.likelihood.covariance
        self._model = replace(model.take(placed.row_cluster[self.members[:1]]), random=None)
        self.labels = design.data.index[design.selection.positions[self.members]]
        size = len(self.members)
        if placed.places is None:
            self._stored = self._model.layout.pair_index(0, placed.row_class[self.members])
        elif size**2 > design.spec.max_pairs:
            raise ValueError(
                f"This cluster has {size:,} rows, too many to hold its matrix; components() "
                "describes it. Raise max_pairs to have it all the same."
            )
        else:
            layout = replace(self._model.layout, places=placed.places[self.members])
            self._model = replace(self._model, layout=layout)
            self._stored = _square(size)
        # Where in the result of `correlations` each two rows are.
        self.pairs = _square(size) if design.likelihood.random else self._stored

    @cached_property
    def _rows(self) -> Likelihood:
        scope = self._design.scope.take(self.members)
        return self._design.encoder.rows(scope, np.zeros(scope.size, np.int64))

    def _rho(self, phi: Floats) -> Floats:
        return self._rho_of(self._model.at(self._design.blocks.split(phi)))

    def _rho_of(self, covariance: Covariance) -> Floats:
        rows = np.arange(len(self.labels))
        if self._model.layout.places is None:
            return covariance.rho
        return (covariance.between(rows[:, None], rows[None]) - np.eye(len(rows))).ravel()

    def _between(self, covariance: Covariance, a: Ints, b: Ints) -> Floats:
        return np.where(a == b, 1.0, self._rho_of(covariance)[self._stored[a, b]])

    def _mixed(self, phi: Floats, entries: Callable[[Pairs, Ints, Ints], Floats], k: int) -> Floats:
        """A symmetric matrix of a mixed model, from its `entries` on and above diagonal k."""
        size = len(self.members)
        a, b = np.triu_indices(size, k)
        matrix = np.eye(size)
        if len(a):
            with evaluating():
                at = self._rows.moments(phi)
                nodes = [
                    Node(weight, partial(self._between, covariance))
                    for weight, covariance in covariances_at_nodes(self._model, at)
                ]
                matrix[a, b] = matrix[b, a] = entries(Pairs(self._rows.family, at, nodes), a, b)
        return matrix

    def scale(self, phi: Floats) -> Floats:
        """The scale matrix Σ: shape (m, m)."""
        likelihood = self._design.likelihood
        if likelihood.joint.has_two_scales:
            raise ValueError(
                f"{likelihood.family.argument} has no scale matrix. Use covariance for that of the "
                "responses, or correlation for that of their latent scores."
            )
        if likelihood.mixed:
            return self._mixed(phi, partial(Pairs.scale, df=likelihood.df(phi)), 0)
        matrix = self._rho(phi)[self._stored]
        rows = np.arange(len(self.members))
        np.fill_diagonal(matrix, 1.0)
        sd = np.exp(self._rows.moments(phi).covariance.log_variance / 2)
        matrix *= np.outer(sd, sd)
        if random := self._rows.covariance.random:
            matrix += random.entries(phi[self._design.blocks["random"]], rows[:, None], rows[None])
        return matrix

    def correlations(self, phi: Floats) -> Floats:
        """The distinct correlations, flat. Indexed by `pairs` they are R, but for its diagonal."""
        likelihood = self._design.likelihood
        if likelihood.random is None:
            return self._rho(phi)
        if likelihood.joint.has_two_scales:
            return (self._mixed(phi, Pairs.latent, 1) - np.eye(len(self.members))).ravel()
        matrix = self.scale(phi)
        sd = np.sqrt(np.diag(matrix))
        return np.asarray((matrix / np.outer(sd, sd) - np.eye(len(sd))).ravel())

    def matrix(self, phi: Floats) -> pd.DataFrame:
        """The correlation matrix, labelled by the data's index."""
        matrix = self.correlations(phi)[self.pairs]
        np.fill_diagonal(matrix, 1.0)
        return pd.DataFrame(matrix, self.labels, self.labels)

    def observed(self, phi: Floats) -> Floats:
        """The correlations (m, m) of a copula family's responses."""
        if self._design.likelihood.mixed:
            return self._mixed(phi, Pairs.observed, 1)
        a, b = np.triu_indices(len(self.members), 1)
        matrix = np.eye(len(self.members))
        if len(a):
            rho = self.correlations(phi)[self.pairs[a, b]]
            matrix[a, b] = matrix[b, a] = correlation_scales.observed(self._rows, phi, a, b, rho)
        return matrix

    def covariance(self, phi: Floats) -> Floats:
        """The covariance (m, m) of the responses."""
        likelihood = self._design.likelihood
        if likelihood.joint.has_two_scales:
            with evaluating():
                sd = likelihood.joint.raw_residuals(self._rows.y, self._rows.moments(phi))[1]
            return self.observed(phi) * np.outer(sd, sd)
        nu = likelihood.df(phi)
        if nu <= 2:
            raise ValueError(
                f"t errors with {nu:.3g} degrees of freedom have no covariance; use scale_matrix."
            )
        return self.scale(phi) / (1 - 2 / nu)

    def by_pair(self, columns: dict[str, Floats]) -> pd.DataFrame:
        """A table with a row for each pair, from values laid out as `correlations` are.

        Matrices (m, m) will do too.
        """
        a, b = np.triu_indices(len(self.members), 1)
        labels = self.labels.to_flat_index()
        index = pd.MultiIndex.from_arrays([labels[a], labels[b]], names=["first", "second"])
        matrices = {
            name: values[self.pairs] if values.ndim == 1 else values
            for name, values in columns.items()
        }
        return pd.DataFrame({name: matrix[a, b] for name, matrix in matrices.items()}, index)
