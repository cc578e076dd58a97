"""Each faster way to a result, against the plain one. Tiny problems never reach most of them."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchfclust as tfc
from tests.models.nested.data import planted_profiles
from tests.models.spatial.maps import lattice
from tests.support.enumeration import PASS_ABOVE
from tests.support.samplers import bind, run
from torchfclust import random
from torchfclust.bases import SplineBasis
from torchfclust.kernels.linalg import cholesky, inverse_of
from torchfclust.models.graph.moves.low_rank import UpdatedMatrix
from torchfclust.models.nested.moves import allocation
from torchfclust.models.nested.priors.atoms import natural
from torchfclust.models.spatial.moves import placement
from torchfclust.models.spatial.regions.voronoi import Centers
from torchfclust.models.spline.design import Design, Effects, Points


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def test_updates_that_are_held_back_are_read_as_if_made():
    plain, own = normal(2, 7, 5), torch.tensor([[6], [1]])
    matrix = UpdatedMatrix(plain.clone())
    for left, right in zip(normal(140, 2, 7, seed=1), normal(140, 2, 5, seed=2), strict=True):
        matrix.add(left, right)
        plain += left[:, :, None] * right[:, None]
        found = [matrix.row(3), matrix.row(own), matrix.times(right)]
        expected = [plain[:, 3], plain[[0, 1], [6, 1]], (right[:, None] @ plain[:, :5])[:, 0]]
        assert torch.allclose(torch.stack(found), torch.stack(expected))


def test_a_vertex_offered_few_empty_slots_opens_a_cluster_as_often_as_it_should():
    model = tfc.GraphPartition(form="covariance", equal_loadings=True, concentration=2.0)
    sampler, generator = bind(model, normal(8, 3).numpy()), random.seeded(0)
    sampler.visits, options = 1, torch.tensor([[k, 0, 0, 0, 0, 1, 1, 1] for k in range(3)])
    exact = sampler.log_joint(sampler.init(options, generator)).softmax(0).numpy()
    state = sampler.init(options[:1].expand(4000, -1), generator)
    labels = sampler.draw_vertices(state, sampler.variables.scatter(state), generator)["labels"]
    assert labels.max() == 2
    assert stats.chisquare(labels[:, 0].bincount(), 4000 * exact).pvalue > PASS_ABOVE


def test_a_large_inverse():
    root = normal(2, 70, 90)
    matrix = root @ root.mT
    np.testing.assert_allclose(inverse_of(cholesky(matrix)), np.linalg.inv(matrix), atol=1e-12)


def test_curves_that_are_offered_another_slot_gain_the_difference_in_likelihood():
    sampler = bind(tfc.NestedMixture(), planted_profiles(9, (5, 40))[0], dtype=torch.float64)
    state, generator = run(sampler, chains=3, sweeps=0), random.seeded(0)
    log_weights = sampler.weights(state).draw(state["moments"][..., 0], generator)[0]
    mixture = allocation.mixtures(natural(state["maps"], 1), log_weights)
    before, after = random.integers(3, (2, 3, 9), log_weights, generator)
    fits = [allocation.log_likelihood(sampler.chunks, mixture, each) for each in (before, after)]
    gains = allocation._gains(sampler.chunks, mixture, before, after)
    torch.testing.assert_close(gains, fits[1] - fits[0])


def test_curves_with_the_same_gaps_share_their_matrices():
    values = normal(12, 9)
    values[::3, 2] = values[::4, 5] = torch.nan
    points = Points.of(tfc.Curves(values))
    root, basis = normal(2, 4, 4), SplineBasis.orthonormal_on(points.x, 4)
    shared = Design.of(points, 12, basis)
    assert len(shared.gram) == 4
    each = [basis(points.x[points.curve == curve]) for curve in range(12)]
    apart = shared._replace(gram=torch.stack([own.T @ own for own in each]), kind=None)
    one, other = (Effects(design, root @ root.mT) for design in (shared, apart))
    torch.testing.assert_close(one.integrated(), other.integrated())
    means = normal(2, 12, 4)
    torch.testing.assert_close(one.coefficients(means), other.coefficients(means))


@pytest.mark.parametrize("boundary", [0, 2])
def test_the_search_sees_the_choice_sets_that_the_prior_does(boundary):
    curves = tfc.Curves(normal(63, 4), coords=lattice(7, 9))
    voronoi = bind(tfc.SpatialPartition(boundary=boundary), curves).parts.voronoi
    brood, bits = normal(5, 63).argsort(1)[:, :11], 2 ** np.arange(11, dtype=np.uint16)
    choices = voronoi.choices(Centers(brood, torch.arange(11).double() / 11))
    expected = (choices.numpy() * bits[:, None]).sum(1).T
    np.testing.assert_array_equal(placement._choices(voronoi.sites, brood.numpy(), bits), expected)


@pytest.mark.parametrize("side", [5, 8], ids=["whole maps", "region by region"])
def test_a_table_that_the_chains_share_is_summed_by_each_ones_regions(side):
    curves, table = tfc.Curves(normal(side**2, 4), coords=lattice(side, side)), normal(side**2, 3)
    labels = torch.stack([torch.arange(side**2) // (k * side) for k in (3, 4)])
    layout = bind(tfc.SpatialPartition(), curves).parts.spectra.layout(labels, 4)
    found = layout.by_slot(layout.cross_products(table[None], table[None]))
    expected = [table[row == k].T @ table[row == k] for row in labels for k in range(4)]
    torch.testing.assert_close(found.flatten(0, 1), torch.stack(expected))
