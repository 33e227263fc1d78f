"""A Dask frame as the shards of one likelihood. Dask is imported only where workers are used.

`table` shuffles the rows by cluster, into pieces of a bounded size. `learning` and
`covering_sample` find what a design must know of all the rows, and `building` leaves each worker's
likelihoods in a `shard`. After that only φ and sums travel. No statistic is defined here: `design`
supplies the shards, over which the lower packages add up what they compute in memory.
"""
