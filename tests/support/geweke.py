"""Geweke's joint-distribution test, with one independent replicate in each chain.

Every chain starts from an exact draw of the prior, then alternates a fresh data set with a sweep.
A right sampler leaves the joint law of parameters and data as it was.
"""

import torch
from scipy import stats

from torchfclust import random


def smallest_p_value(sampler, summarize, *, chains=3000, sweeps=25, seed=0):
    """Bonferroni-corrected, over the means and spreads of `summarize(state, data)`'s values."""
    generator = random.seeded(seed)
    prior = sampler.simulate_state(chains, generator)
    prior.pop("imputed", None)  # in a draw from the prior, the data hold the missing points
    before = summarize(prior, sampler.simulate_data(prior, generator))

    state = start = sampler.simulate_state(chains, generator)
    for _ in range(sweeps):
        data = sampler.simulate_data(state, generator)
        state, _ = sampler.observe(data).step(state, generator)
    after = summarize(state, data)

    unmoved = summarize(start, data)
    p_values = []
    for name in before:
        assert (after[name] != unmoved[name]).double().mean() > 0.1, f"{name} does not move"
        ranks = stats.rankdata(torch.cat([before[name], after[name]]).double())
        for values in (ranks, abs(ranks - ranks.mean())):
            p_values.append(stats.ttest_ind(values[:chains], values[chains:]).pvalue)
    assert all(p >= 0 for p in p_values), "a summary is NaN"
    return min(p_values) * len(p_values)


def partition_summary(state):
    counts = state["statistics"][..., -1]
    labels = state["labels"]
    return {
        "clusters": (counts > 0).sum(1),
        "largest": counts.amax(1),
        "first two together": labels[:, 0] == labels[:, 1],
    }
