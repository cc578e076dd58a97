"""The public Geweke test, on a sampler that a test has bound and perhaps tampered with."""

from torchfclust.api.geweke import compare


def smallest_p_value(sampler, summarize, *, chains=3000, sweeps=25, seed=0):
    """Bonferroni-corrected, over the means and spreads of `summarize(state, data)`'s values."""
    result = compare(sampler, summarize, chains, sweeps, seed)
    for name, share in result.moved.items():
        assert share > 0.1, f"{name} does not move"
    return min(result.p_values.values())


def partition_summary(state):
    counts = state["statistics"][..., -1]
    labels = state["labels"]
    return {
        "clusters": (counts > 0).sum(1),
        "largest": counts.amax(1),
        "first two together": labels[:, 0] == labels[:, 1],
    }
