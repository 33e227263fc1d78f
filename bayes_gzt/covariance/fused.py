"""The fast path of a variance formula and pair terms alone: one kernel does everything."""

import numpy as np

from ..core import fused
from ..core.arrays import Floats
from ..core.kernels.evaluate import INFORMATION, SCORE, VALUE
from ..runtime.errors import SingularError
from .covariance import NORMAL, Covariance, Gradient, Solution, Tails


class Fused(Covariance):
    """Whatever the kernel does not offer is left to the general route."""

    def _run(
        self, e: Floats, mode: int, df: float, active: int = 1, z: Floats | None = None
    ) -> tuple[Solution, fused.Outputs, float]:
        found = fused.evaluate(self.layout, self.values["correlation"], e, mode, df, active, z)
        if found is None:
            raise SingularError("A correlation matrix is singular to working precision.")
        out, largest = found
        logdet = out.logdet + self.layout.by_cluster(self.log_variance)
        quad = out.quad if active == 1 else self.layout.by_cluster(e[0] * out.solved[0])
        return Solution(out.solved, logdet, quad, e), out, largest

    def solve(self, e: Floats) -> Solution:
        return self._run(e, VALUE, np.inf)[0]

    def _squares(self, e: Floats, solution: Solution, tails: Tails) -> Floats:
        squares = np.einsum("cn,cn->n", e, solution.solved[: len(e)])
        if tails.df != np.inf:
            squares *= tails.weights(solution.quad)[self.layout.cluster]
        return np.asarray(squares - 1) / 2

    def differentiate(self, e: Floats, tails: Tails = NORMAL) -> tuple[Solution, Gradient]:
        if tails.df is None:
            return super().differentiate(e, tails)
        solution, out, _ = self._run(e, SCORE, tails.df, len(e))
        in_variance = self.pieces.z @ self._squares(e, solution, tails)
        score = self.pieces.blocks.join({"variance": in_variance, "correlation": out.score})
        return solution, Gradient(score)

    def gradient(self, solution: Solution) -> Gradient:
        return self.differentiate(solution.rest)[1]

    def information(
        self, e: Floats, tails: Tails
    ) -> tuple[Solution, Floats, Floats, Floats, float]:
        """The fields of `information.Information`."""
        assert tails.df is not None
        z, blocks, by_cluster = self.pieces.z, self.pieces.blocks, self.layout.by_cluster
        solution, out, largest = self._run(e, INFORMATION, tails.df, z=z)
        order = np.argsort(blocks.places("variance", "correlation"))
        traces = np.hstack([by_cluster(z).T, out.traces])[:, order]
        in_variance = by_cluster(z * self._squares(e[:1], solution, tails)).T
        scores = np.hstack([in_variance, out.scores])[:, order]
        return solution, out.information[np.ix_(order, order)], traces, scores, largest
