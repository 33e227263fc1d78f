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
        """The solution, the kernel's other outputs, and the largest entry of R⁻¹."""
        result = fused.evaluate(self.layout, self.values["correlation"], e, mode, df, active, z)
        if result is None:
            raise SingularError("A correlation matrix is singular to working precision.")
        outputs, largest = result
        logdet = outputs.logdet + self.layout.by_cluster(self.log_variance)
        quad = outputs.quad if active == 1 else self.layout.by_cluster(e[0] * outputs.solved[0])
        return Solution(outputs.solved, logdet, quad, e), outputs, largest

    def solve(self, e: Floats) -> Solution:
        return self._run(e, VALUE, np.inf)[0]

    def _squares(self, e: Floats, solution: Solution, tails: Tails) -> Floats:
        """The derivative of the log-likelihood in each row's log σ²."""
        squares = np.einsum("cn,cn->n", e, solution.solved[: len(e)])
        if tails.df != np.inf:
            squares *= tails.weights(solution.quad)[self.layout.cluster]
        return np.asarray(squares - 1) / 2

    def differentiate(self, e: Floats, tails: Tails = NORMAL) -> tuple[Solution, Gradient]:
        if tails.df is None:
            return super().differentiate(e, tails)
        solution, outputs, _ = self._run(e, SCORE, tails.df, len(e))
        in_variance = self.pieces.z @ self._squares(e, solution, tails)
        score = self.pieces.blocks.join({"variance": in_variance, "correlation": outputs.score})
        return solution, Gradient(score)

    def gradient(self, solution: Solution) -> Gradient:
        return self.differentiate(solution.unexplained)[1]

    def information(
        self, e: Floats, tails: Tails
    ) -> tuple[Solution, Floats, Floats, Floats, float]:
        """The fields of `information.Information`."""
        assert tails.df is not None
        z = self.pieces.z
        blocks = self.pieces.blocks
        by_cluster = self.layout.by_cluster
        solution, outputs, largest = self._run(e, INFORMATION, tails.df, z=z)
        order = np.argsort(blocks.places("variance", "correlation"))
        traces = np.hstack([by_cluster(z).T, outputs.traces])[:, order]
        in_variance = by_cluster(z * self._squares(e[:1], solution, tails)).T
        scores = np.hstack([in_variance, outputs.scores])[:, order]
        return solution, outputs.information[np.ix_(order, order)], traces, scores, largest
