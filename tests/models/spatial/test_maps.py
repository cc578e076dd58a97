"""The maps and covariates that the spatial partition takes, and those that it refuses."""

import itertools

import numpy as np
import pytest

import torchfclust as tfc
from tests.models.spatial.maps import lattice
from tests.models.spatial.reference import rook
from tests.support.simulations import quick_fit
from torchfclust.models.spatial.regions.graph import find_edges

VALUES = np.random.default_rng(0).normal(size=(8, 6))
IDS, LINE = list("abcdefgh"), np.arange(8.0)[:, None]
PATH = [[other for other in (site - 1, site + 1) if 0 <= other < 8] for site in range(8)]
IN_PIECES = [[1], [0, 2], [1, 3], [2, 4], [3], [6], [5], []]


def sites(**fields):
    return tfc.Curves(VALUES, ids=IDS, **fields)


def edges(coords, **fields):
    return find_edges(tfc.Curves(np.zeros((len(coords), 2)), coords=coords, **fields)).tolist()


def briefly(curves, **settings):
    return quick_fit(curves, tfc.SpatialPartition(**settings), chains=3, warmup=0, draws=2)


def test_a_lattice_has_four_neighbours_on_the_plane_and_on_the_globe():
    coords = lattice(5, 6)
    expected = np.argwhere(np.triu(rook(coords))).tolist()
    assert edges(coords * [1, 7.3]) == expected
    assert edges(coords * 10 + [10, 160], geographic=True) == expected


def test_neighbours_meet_across_the_date_line():
    assert edges([[0, 179], [0, 170], [0, -179]], geographic=True) == [[0, 1], [0, 2]]


def test_scattered_sites_are_neighbours_if_none_lies_between():
    rng = np.random.default_rng(0)
    coords = rng.normal(size=(60, 2)) + 9 * rng.integers(3, size=(60, 1))
    squared, expected = ((coords[:, None] - coords) ** 2).sum(2), []
    for a, b in itertools.combinations(range(60), 2):
        is_nearer = np.maximum(squared[a], squared[b]) < squared[a, b]
        if not (is_nearer & (squared[a] + squared[b] <= 1.02 * squared[a, b])).any():
            expected.append([a, b])
    assert edges(coords) == expected


@pytest.mark.parametrize("coords", [LINE // 2, 0 * LINE], ids=["in pairs", "all at one place"])
def test_sites_that_share_a_place_are_neighbours(coords):
    posterior = briefly(sites(coords=coords), min_size=2)
    assert {(0, 1), (6, 7)} <= set(map(tuple, posterior.edges.tolist()))


def test_a_map_in_pieces_is_refused_with_the_sites_names():
    with pytest.raises(tfc.InputError, match=r"3 pieces.*cut off from the largest: f, g, h;"):
        briefly(sites(neighbors=IN_PIECES))


def test_coordinates_bridge_a_map_in_pieces():
    with pytest.warns(tfc.Notice, match="f, g, h; each piece is linked"):
        posterior = briefly(sites(neighbors=IN_PIECES, coords=LINE))
    assert posterior.edges.tolist() == [[site, site + 1] for site in range(7)]


def test_a_link_that_one_side_lists_counts_for_both():
    with pytest.warns(tfc.Notice, match="mutual.*: a$"):
        assert len(find_edges(sites(neighbors=[[], *PATH[1:]]))) == 7


def with_covariate(change):
    covariates = np.random.default_rng(1).normal(size=(8, 1, 6))
    change(covariates[:, 0])
    return sites(neighbors=PATH, covariates=covariates, covariate_names=["rain"])


def test_gaps_in_a_covariate_are_named():
    curves = with_covariate(lambda table: table[2].fill(np.nan))
    with pytest.warns(tfc.Notice, match="'rain' lacks 6 values.*at: c$"):
        assert briefly(curves).effects().mean.isfinite().all()


def test_the_verdict_says_when_the_limit_on_regions_binds():
    assert "as max_regions and min_size allow, 1" in str(briefly(sites(coords=LINE), max_regions=1))


@pytest.mark.parametrize(
    ("curves", "settings", "message"),
    [
        (sites(), {}, "needs a map"),
        (sites(coords=np.where(LINE == 3, np.nan, LINE)), {}, "not finite: d"),
        (sites(coords=LINE), {"min_size": 9}, "only 8 sites"),
        (sites(neighbors=PATH), {"distance": "coordinates"}, "the curves have none"),
        (with_covariate(lambda table: table[1].fill(np.inf)), {}, "infinite at these sites: b"),
        (with_covariate(lambda table: table.fill(np.nan)), {}, "'rain' has no value"),
        (with_covariate(lambda table: table.fill(0.1)), {}, "the same curve at every site"),
        (None, {"boundary": -1}, "boundary"),
        (None, {"dependence": [0.5, 1.0]}, "each dependence"),
        (None, {"spatial_share": []}, "at least one"),
        (None, {"penalty": tfc.Gamma(1.0, 1.0)}, "unless a Beta"),
        (None, {"distance": "manhattan"}, "steps, coordinates"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_used_is_named(curves, settings, message):
    with pytest.raises(tfc.InputError, match=message):
        briefly(curves, **settings)
