"""The draw of the labels, by tensor operations and fused behind the product."""

import inspect
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchfclust as tfc
from tests.support.enumeration import FAIL_BELOW, PASS_ABOVE
from torchfclust import random
from torchfclust.kernels import Features, allocate
from torchfclust.kernels.allocation import features
from torchfclust.kernels.devices import static_shapes
from torchfclust.kernels.fused import tiles

COPIES = 10_000
# Three kinds of curve: one in doubt, one nearly sure, and one with a slot that it cannot be in.
KINDS = np.array([[0.1, 0.2, 1], [2.0, -1.0, 1], [-1.0, 30.0, 1]])
NATURAL = np.array([[1, 0, 0], [-1, 0.02, 0.5], [0.3, -3, 0], [0, 0, -1], [0, 0, 0]])
LOG_WEIGHTS = np.array([0.0, -1.0, 0.5, -0.3, -np.inf])
OPEN_SLOTS = 4


@pytest.fixture(params=[True, False], ids=["fused", "plain"])
def is_fused(request, monkeypatch):
    monkeypatch.setattr(features, "_TILE_ELEMENTS_CPU", 2**14)
    if request.param:
        yield True
    else:
        with static_shapes():
            yield False


def problem(dtype=torch.float32):
    """Chain k starts with all its curves in slot k. The last slot is closed."""
    slots = len(LOG_WEIGHTS)
    table = Features(torch.tensor(KINDS, dtype=dtype).repeat(COPIES, 1))
    labels = torch.arange(slots)[:, None].repeat(1, table.n)
    weights = torch.tensor(LOG_WEIGHTS).expand(slots, -1)
    return table, labels, weights, torch.tensor(NATURAL).expand(slots, -1, -1)


def p_value(drawn):
    exact = COPIES * special.softmax(KINDS @ NATURAL.T + LOG_WEIGHTS, axis=1)
    by_kind = drawn[:OPEN_SLOTS].unflatten(1, (COPIES, len(KINDS)))
    counts = torch.nn.functional.one_hot(by_kind, len(LOG_WEIGHTS)).sum(1).numpy()
    is_possible = exact > 1e-9
    assert not counts[:, ~is_possible].any()
    distance = ((counts - exact)[:, is_possible] ** 2 / exact[is_possible]).sum()
    return stats.chi2.sf(distance, OPEN_SLOTS * (is_possible.sum() - len(KINDS)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_labels_follow_their_probabilities_wherever_they_start(is_fused, dtype):
    table, before, *atoms = problem(dtype)
    assert bool(table.fused) == is_fused
    drawn = allocate(table, before, *atoms, random.seeded(0))
    assert p_value(drawn) > PASS_ABOVE
    assert torch.equal(drawn[-1], before[-1])
    assert torch.equal(before, problem()[1])


def test_uniforms_that_lean_to_one_side_are_caught(is_fused, monkeypatch):
    right = random.uniform
    monkeypatch.setattr(random, "uniform", lambda *given: right(*given) ** 1.1)
    assert p_value(allocate(*problem(), random.seeded(0))) < FAIL_BELOW


def test_a_curve_that_is_taken_for_sure_too_soon_is_caught(monkeypatch):
    """The kernel runs as plain Python, with and without a bound that forgets the lesser rivals."""

    def p_value_with(bound):
        names = vars(tiles) | {"_invert": tiles._invert.py_func}
        exec(inspect.getsource(tiles._redraw).replace("math.log(slots)", bound), names)
        monkeypatch.setattr(problem()[0].fused, "_redraw", names["_redraw"])
        return p_value(allocate(*problem(), random.seeded(0)))

    assert p_value_with("math.log(slots)") > PASS_ABOVE
    assert p_value_with("0.0") < FAIL_BELOW


def test_curves_in_several_blocks_get_their_own_labels(is_fused):
    table, before, *atoms = problem()
    order = torch.randperm(table.n, generator=random.seeded(1))
    shared, own = table.blocks[0][order].split([20_000, 10_000])
    split = Features(shared, own.expand(len(before), -1, -1), order=order)
    assert p_value(allocate(split, before, *atoms, random.seeded(0))) > PASS_ABOVE


def test_the_number_of_threads_changes_no_label_and_no_sum(monkeypatch):
    monkeypatch.setattr(features, "_TILE_ELEMENTS_CPU", 2**12)
    (table, *rest), usual, found = problem(), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            drawn = allocate(table, *rest, random.seeded(0))
            found.append((drawn, table.statistics(drawn, 5)))
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(usual)
    torch.testing.assert_close(*found, atol=0, rtol=0)


@pytest.mark.parametrize("stray", [-1, 6])
def test_a_stray_label_is_refused_before_compiled_code_follows_it(stray):
    table, labels, *atoms = problem()
    labels[2, 7] = stray
    with pytest.raises(IndexError, match="names no slot"):
        allocate(table, labels, *atoms, random.seeded(0))
    with pytest.raises(IndexError, match="names no slot"):
        table.statistics(labels, 5)


def test_without_numba_a_large_table_says_so_and_takes_the_plain_path(monkeypatch, request):
    monkeypatch.setitem(sys.modules, "torchfclust.kernels.fused.tiles", None)
    features._tile_kernels.cache_clear()
    request.addfinalizer(features._tile_kernels.cache_clear)
    with pytest.warns(tfc.Notice, match="Numba does not work here .* slower"):
        assert p_value(allocate(*problem(), random.seeded(0))) > PASS_ABOVE


def test_a_small_table_does_not_import_numba():
    script = """
import sys, torch
from torchfclust.kernels import Features, allocate
table, labels = Features(torch.ones(500, 1)), torch.zeros(2, 500, dtype=torch.long)
drawn = allocate(table, labels, torch.zeros(2, 3), torch.zeros(2, 3, 1), torch.Generator())
table.updated(table.statistics(labels, 3), labels, drawn)
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
