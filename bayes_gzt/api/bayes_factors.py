"""The Bayes factor of two posteriors."""

from ..bayes import bayes_factor as factors
from ..bayes.bayes_factor import BayesFactor
from ..bayes.choice import Priors
from ..runtime.errors import checking_keywords, whole_number
from .posterior import Posterior
from .result import behind


@checking_keywords
def bayes_factor(
    post: Posterior,
    other: Posterior,
    *,
    seed: int = 0,
    priors: tuple[Priors | None, Priors | None] = (None, None),
) -> BayesFactor:
    """How much more probable the data are under one model than another, by bridge sampling.

    The models need not be nested, but must be of the same rows and responses. The factor depends
    on the width of every prior that they do not share, so each of those must be proper and your
    own. There is a warning if random effects can be integrated out only by Laplace's method.

    Parameters
    ----------
    post, other
        The posteriors. The factor is above 1 if the data favour the first.
    seed
        For the draws that the bridge adds to those of the posteriors.
    priors
        Those of each. Needed only for a loaded posterior whose priors were your own.

    Returns
    -------
    BayesFactor
    """
    for given in (post, other):
        if not isinstance(given, Posterior):
            raise TypeError(
                f"A Bayes factor takes two posteriors, not a {type(given).__name__}; call "
                "sample(). For fits, use lrt or compare."
            )
    if not (isinstance(priors, tuple | list) and len(priors) == 2):
        raise TypeError("priors must be a pair: those of the first posterior, and of the second.")
    return factors.compare((behind(post), behind(other)), priors, whole_number("seed", seed, 0))
