"""What to say when the starts of a fit end at different heights.

All of it is read from `Optimizer.maxima`, whose first height is then the fit's own.
"""

from collections.abc import Sequence

from .finish import NEAR, is_alone

# A maximum this little lower lies within the 95% intervals of a profile.
_RIVAL = 2.0
_MOST_LISTED = 3


def gaps(maxima: Sequence[float]) -> list[float]:
    """How far each other maximum lies below the fit's, nearest first."""
    distinct = [0.0]
    for gap in sorted(maxima[0] - height for height in maxima):
        if gap > distinct[-1] + NEAR:
            distinct.append(gap)
    return distinct[1:]


def _is_local(maxima: Sequence[float]) -> bool:
    return max(maxima) > maxima[0] + NEAR


def is_doubtful(maxima: Sequence[float]) -> bool:
    """Whether a start rose above the fit, or no second start found its maximum."""
    return _is_local(maxima) or is_alone(sorted(maxima, reverse=True))


def note(maxima: Sequence[float]) -> str:
    """Empty if the starts agree."""
    if _is_local(maxima):
        return (
            "This is only a local maximum: from another start the likelihood rose higher, by "
            f"{max(maxima) - maxima[0]:.3g}, without converging. A simpler covariance is safer."
        )
    if not (lower := gaps(maxima)):
        return ""
    reached = sum(height >= maxima[0] - NEAR for height in maxima)
    amounts = ", ".join(f"{gap:.3g}" for gap in lower[:_MOST_LISTED])
    amounts += " or more" if len(lower) > _MOST_LISTED else ""
    sentences = [
        f"The starts disagree: {reached} of {len(maxima)} reached this maximum, and the others "
        f"ended lower in log-likelihood, by {amounts}."
    ]
    if reached == 1:
        sentences.append("A higher one may have been missed; more starts= would look for it.")
    if lower[0] < _RIVAL:
        sentences.append("The intervals take no account of the other estimates that fit as well.")
    sentences.append("Several maxima often mean that the mean formula misses a trend.")
    return " ".join(sentences)
