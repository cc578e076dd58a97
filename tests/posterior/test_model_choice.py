"""Ranked partitions, Bayes factors and the residual check."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchfclust as tfc
from tests.models.wavelet import reference
from tests.support import enumeration
from tests.support.enumeration import partitions
from tests.support.samplers import FIVE_CURVES, FIXED_MODEL, with_gaps
from tests.support.simulations import EVERY_MODEL, punctured, quick_fit, three_waves
from torchfclust.posterior.label_arrays import first_members

GAPS = with_gaps(FIVE_CURVES, (0, 1), (3, 3))


def fitted(values, model):
    return quick_fit(values, model, chains=64, warmup=20, draws=32)


def log_evidence(values, model, prior=None):
    likelihood, prior = (
        reference.log_likelihood(values, model),
        prior or enumeration.pitman_yor(1.0),
    )
    return special.logsumexp([np.log(prior(each)) + likelihood(each) for each in partitions(5)])


def assert_matches(factor, exact):
    assert factor.error < 0.06 < abs(exact) / 4
    assert factor.log == pytest.approx(exact, abs=4 * factor.error)
    assert factor.lower < exact < factor.upper


@pytest.mark.parametrize(
    ("values", "settings"),
    [
        (FIVE_CURVES, {"noise": "coefficient", "slab_scale": 20.0}),
        (GAPS, {"noise": "shared", "inclusion": 1.0, "slab_scale": 10.0}),
    ],
    ids=["complete", "gaps"],
)
def test_bayes_factors_match_enumeration(values, settings):
    other = replace(FIXED_MODEL, **settings)
    factor = fitted(values, FIXED_MODEL).bayes_factor(fitted(values, other))
    assert_matches(factor, log_evidence(values, FIXED_MODEL) - log_evidence(values, other))


@pytest.mark.long
def test_learned_settings_are_integrated_out():
    """One level's slab scale, by quadrature; the inclusions, by their beta-binomial prior."""
    learned = replace(
        FIXED_MODEL,
        scaling=tfc.InverseGamma(3, 60),
        inclusion=tfc.Beta(2, 1),
        concentration=tfc.Gamma(2, 1),
    )
    prior = enumeration.with_gamma_concentration(2.0, 1.0)
    log_priors, terms = np.log([prior(each) for each in partitions(5)]), []
    for coarsest in stats.invgamma(3, scale=60).ppf((np.arange(8) + 0.5) / 8):
        for first, second, third in np.ndindex(2, 2, 2):
            chance = (1 + first) / 3 * special.beta(2 + second + third, 3 - second - third) * 2
            slab = np.array([coarsest, 3 * first, 3 * second, 3 * third])
            fits = [
                reference.given_slab(FIVE_CURVES, each, slab, FIXED_MODEL) for each in partitions(5)
            ]
            terms.append(np.log(chance / 8) + log_priors + fits)
    factor = fitted(FIVE_CURVES, learned).bayes_factor(fitted(FIVE_CURVES, FIXED_MODEL))
    assert_matches(factor, special.logsumexp(terms) - log_evidence(FIVE_CURVES, FIXED_MODEL))


def test_offsets_against_none():
    values, plain = (
        FIVE_CURVES + np.arange(5)[:, None] / 2 - 1,
        replace(FIXED_MODEL, noise_prior=0.3, inclusion=1.0),
    )
    shifted = replace(plain, offsets=tfc.Offsets(scale=1.0, background=0.5))

    def evidence(constants):
        def joint(labels):
            covariance = 0.3 * (np.eye(20) + np.kron(np.equal.outer(labels, labels), 3 * np.eye(4)))
            covariance += np.kron(constants, np.ones((4, 4)))
            return np.log(enumeration.pitman_yor(1.0)(labels)) + stats.multivariate_normal.logpdf(
                values.ravel(), cov=covariance
            )

        return special.logsumexp([joint(each) for each in partitions(5)])

    factor = fitted(values, shifted).bayes_factor(fitted(values, plain))
    assert_matches(factor, evidence(0.5 + 0.3 * np.eye(5)) - evidence(np.zeros((5, 5))))


def test_bayes_factors_that_cannot_be_had_say_so():
    values = three_waves()[0]
    sharp, blind = (
        quick_fit(values, replace(FIXED_MODEL, noise_prior=variance), chains=32, warmup=10, draws=8)
        for variance in (0.002, 50.0)
    )
    with pytest.warns(tfc.Notice, match="hardly overlap"):
        assert sharp.bayes_factor(blind).error == np.inf
    for other, cause in (
        (quick_fit(values + 1, FIXED_MODEL, warmup=0, draws=1), "same curves"),
        (quick_fit(values, tfc.SubspaceMixture(), warmup=0, draws=1), "SubspaceMixture does not"),
        (quick_fit(values, FIXED_MODEL, warmup=0, draws=1), "128 kept states"),
    ):
        with pytest.raises(tfc.InputError, match=cause):
            sharp.bayes_factor(other)


def test_with_fixed_settings_the_score_is_the_likelihood():
    model = replace(FIXED_MODEL, inclusion=1.0)
    ranked, exact = (
        fitted(FIVE_CURVES, model).ranked_partitions(10),
        reference.log_likelihood(FIVE_CURVES, model),
    )
    named = first_members(np.stack([each.labels for each in ranked]))
    gaps = [
        each.score - exact(tuple(np.unique(row, return_inverse=True)[1]))
        for each, row in zip(ranked, named, strict=True)
    ]
    assert len(ranked) == 10
    assert np.ptp(gaps) < 1e-4
    assert (np.diff([each.score for each in ranked]) <= 0).all()


@pytest.mark.parametrize("name", ["offsets", "spline", "subspace"])
def test_the_planted_partition_is_drawn_most_often(name):
    values, classes = three_waves()
    [best] = quick_fit(values, EVERY_MODEL[name], warmup=30, draws=15).ranked_partitions(1)
    assert best.labels.tolist() == classes.tolist()
    assert np.isfinite(best.score)


@pytest.mark.parametrize("offsets", [False, True])
def test_residual_p_values_are_uniform_but_for_a_wild_curve(offsets):
    values = punctured(three_waves(n=300, m=32)[0], 0.03) + offsets * np.random.default_rng(
        1
    ).normal(size=(300, 1))
    values[0, ::4] += 0.6 * np.array([1, -1] * 4)
    values[1] = np.nan
    with pytest.warns(tfc.Notice, match="no observed point"):
        posterior = quick_fit(values, tfc.WaveletMixture(noise="shared", offsets=offsets))
    p_values = posterior.estimates["normality"]
    assert p_values[0] < 0.01
    assert torch.isnan(p_values[1])
    assert stats.kstest(p_values[2:], "uniform").pvalue > 0.01
