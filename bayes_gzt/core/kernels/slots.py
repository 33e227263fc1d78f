"""The numbered places of the matrices and vectors in a workspace.

`solver` defines the notation for a pack, and `group` that for a group.
"""

# Each squaring doubles the reach of the Taylor polynomial; a twelfth could overflow.
MOST_SQUARINGS = 11
# A bank holds one exponential: X, X², X³, up to four Horner stages, then the squarings.
_BANK = 7 + MOST_SQUARINGS

# A pack's matrices: A; the square of A without its diagonal; (A − μI)²; H; the derivatives of the
# log-likelihood in B, in exp(−A) and in A; and five for scratch.
LOG, OFF_SQUARE, SQUARE, HESSIAN, ADJOINT, OUTER, RESULT, SCRATCH = range(8)
FORWARD = SCRATCH + 5  # the bank of exp(A)
BACKWARD = FORWARD + _BANK  # the bank of exp(−A)
TANGENTS = BACKWARD + _BANK  # dB, one for each correlation coefficient

# A pack's vectors, by class and lane: n_k; √n_k; c_kk; Σ_l |A_kl| off the diagonal; x; δ;
# Newton's step; the x to fall back on; 1/D for H = LDL'; and the derivative in log δ.
COUNT, ROOT, WITHIN, REACH, X, DELTA, STEP, FALLBACK, PIVOT, TAIL = range(10)
# By lane, where a pattern that is alone fills all four: μ; the gains of the two banks; Σ A_kl² off
# the diagonal; the error above which the last step did harm; whether to take Newton's step; and
# the number of clusters on the direct route.
SHIFT, GAIN, BACKWARD_GAIN, OFF_SUM, BOUND, TRUSTED, COMPLETE = range(10, 17)
TAILS = 17  # (n − 1) dδ, one for each correlation coefficient

# A group's matrices: C⁻¹; C; its inverse root; the sum of the clusters' outer products; and from
# SLOPES on, two for each correlation coefficient.
PRECISION, BLOCK, HALF, SUM, SLOPES = range(5)
# A group's vectors, by class: o_k; f_k; 1/√o_k; δ_k; a cluster's class means; u, those times √o_k;
# C⁻¹u; scratch; a cluster's squared contrasts over δ_k; their sum over the group; and from MORE
# on, two for each correlation coefficient and one for each variance coefficient.
SEEN, FRACTION, SCALE, NOISE, MEAN, U, SOLVED, SPARE, SQUARES, SQUARES_SUM, MORE = range(11)
