"""Seeded tables go through every layout and spelling, and come back the same."""

import pytest

from tests.io.tables import (
    CHOICES,
    LAYOUTS,
    Spelling,
    assert_same,
    random_spelling,
    random_truth,
    spelled,
)
from tests.support.marks import long_case

pytestmark = pytest.mark.filterwarnings("ignore::torchfclust.Notice")


@pytest.mark.parametrize("name", CHOICES)
def test_each_spelling_alone(name, read):
    for seed, choice in enumerate(CHOICES[name]):
        truth = random_truth(seed)
        assert_same(read(spelled(LAYOUTS["rows"].cells(truth), Spelling(**{name: choice}))), truth)


@pytest.mark.parametrize("seeds", [range(8), long_case(range(8, 100))], ids=["few", "many"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_in_mixed_spellings_needs_no_flag(name, seeds, read):
    layout = LAYOUTS[name]
    for seed in seeds:
        seed += 1000 * list(LAYOUTS).index(name)
        truth, spelling = random_truth(seed), random_spelling(seed)
        try:
            curves = read(spelled(layout.cells(truth), spelling))
            assert_same(curves, truth, grid=layout.grid, ids=layout.ids)
        except Exception as error:
            error.add_note(f"seed {seed}, {spelling}")
            raise
