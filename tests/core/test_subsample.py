"""The sampler of clusters, rows and pairs."""

from itertools import combinations

import numpy as np

from bayes_gzt.core import subsample

GROUP = np.repeat(np.arange(4), [1, 2, 5, 200])


def as_set(a, b):
    return set(zip(np.minimum(a, b).tolist(), np.maximum(a, b).tolist(), strict=True))


def test_within_the_limit_every_pair_comes_once():
    every = {(a, b) for a, b in combinations(range(len(GROUP)), 2) if GROUP[a] == GROUP[b]}
    *sampled, most = subsample.sampled_pairs(np.arange(len(GROUP)), GROUP, len(every))
    assert most == 0
    for a, b in (sampled, subsample.pairs_by_lag(GROUP, len(every))):
        assert len(a) == len(every) and as_set(a, b) == every


def test_beyond_the_limit_pairs_are_few_distinct_and_within_groups():
    *sampled, most = subsample.sampled_pairs(np.arange(len(GROUP)), GROUP, 600)
    assert len(sampled[0]) == 1 + 10 + most * (most - 1) // 2
    for a, b in (sampled, subsample.pairs_by_lag(GROUP, 600)):
        assert 300 < len(as_set(a, b)) == len(a) <= 600
        assert (GROUP[a] == GROUP[b]).all() and (a != b).all()


def test_the_tightest_budget_decides_unless_it_leaves_too_few_clusters():
    order, sizes = np.array([2, 0, 3, 1]), np.array([2, 5, 1, 3])
    assert subsample.affordable(order, 1, (sizes, 6)).tolist() == [2, 0, 3]
    assert subsample.affordable(order, 1, (sizes, 6), (sizes**2, 13)).tolist() == [2, 0]
    assert subsample.affordable(order, 2, (sizes, 0)).tolist() == [2, 0]
