"""Every example of the manual runs: shortened, or with --long as it is written."""

from pathlib import Path

import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchfclust as tfc
from tests.support import example_files as files
from tests.support.examples import LONG_MARK, is_long, run_page, shorten_runs
from tests.support.marks import long_case
from tests.support.pages import PAGES, blocks


def agree(labels, classes):
    return adjusted_rand_score(classes, labels) > 0.9


def finds(classes):
    return lambda posterior, **_: agree(posterior.labels, classes)


def readme(posterior, **_):
    demo, first = (pd.read_csv(f"runs/{name}/labels.csv")["cluster"] for name in ("demo", "first"))
    return (
        Path("runs/demo/report.html").exists()
        and agree(demo, tfc.doppler_curves()[1])
        and agree(first, files.CLASSES)
        and agree(posterior.labels, files.CLASSES)
    )


# What a page says or implies of its results, given the names that its examples made.
CLAIMS = {
    "README.md": readme,
    "gradients.md": lambda labels, classes, **_: agree(labels, classes),
    "graph-partition.md": finds(files.MODULES),
    "kernels.md": lambda sizes, **_: (sizes[:, :3].median(0).values - 100).abs().max() <= 2,
    "many.md": lambda results, **_: len(results.labels) == 3 and not results.errors,
    "model-choice.md": lambda factor, **_: factor.log < -3 * factor.error,
    "nested-mixture.md": finds(files.CAST_CLASSES),
    "own-model.md": lambda posterior, classes, check, two, **_: (
        agree(posterior.labels, classes) and check.passed and agree(two.labels, [0, 1] * 20)
    ),
    "results.md": lambda labels, **_: agree(labels, files.CLASSES),
    "spatial-partition.md": finds(files.REGIONS),
    "spline-mixture.md": finds(files.VISIT_CLASSES),
    "subspace-mixture.md": finds(files.CLASSES),
    "wavelet-mixture.md": finds(files.CLASSES),
}


def has_examples(page):
    """A page that cannot be scanned counts, so that its own test says why."""
    try:
        return any(block.language != "text" or block.name for block in blocks(page))
    except AssertionError:
        return True


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files.supply()
    with torch.random.fork_rng(devices=[]):
        yield tmp_path


@pytest.mark.parametrize(
    "page",
    [long_case(page) if is_long(page) else page for page in filter(has_examples, PAGES)],
    ids=lambda page: page.name,
)
def test_examples_run(page, checkout, monkeypatch, request):
    if not request.config.getoption("long"):
        shorten_runs(page, monkeypatch)
    names = run_page(page)
    if page.name in CLAIMS:
        assert CLAIMS[page.name](**names)


def test_every_claim_is_about_a_page_with_examples():
    assert CLAIMS.keys() <= {page.name for page in filter(has_examples, PAGES)}


ZEROS = "```python\nimport torch\nx = torch.zeros(2, 3)"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("```python\nimport torchfclust as tfc\ntfc.Curves([[1, 2]], gird=[0, 1])\n```", "gird"),
        ("```python\ntfc.WaveletMixture()\n```", "'tfc' is not defined"),
        ("1. A step.\n\n   ~~~python\n   1 / 0\n   ~~~", "division by zero"),
        ("```python\ndict(logger=...)\n```", "cannot be pasted"),
        (f"{ZEROS}  # (2, 4)\n```", r"\(2, 3\), not \(2, 4\)"),
        (f"{ZEROS}\nx[..., 0]  # (n, m)\n```", r"\(2,\), not \(n, m\)"),
        ("```python\nprint(1)\n```\n```text output\n2\n```", "the output is now"),
        ("```python lost.py\n1 / 0\n```", "never uses lost.py"),
        ("```sh\ntorchfclust fit curves.csv \\\n  --chain 4\n```", "--chain 4` exits with 2"),
        ("```sh\ntorchfclust inspect absent.csv\n```", "exits with 2"),
        ("```sh\nmake figures\n```", "knows `make figures`"),
        ("```sh\npython -c pass\n```", "needs <!--"),
        (f"{LONG_MARK}\n```python a.py\nexit(3)\n```\n```sh\npython a.py\n```", "exits with 3"),
        ("```yaml\nmodel: {name: wavelet, noise: pink}\n```", "exits with 2"),
        ("```\nprint(1)\n```", "one of these languages"),
        ("```pyhton\nprint(1)\n```", "one of these languages"),
        ("```python\nprint(1)", "never closed"),
        ("Then:\n\n    torchfclust fit curves.csv", "in a fence"),
    ],
)
def test_a_broken_example_fails(text, cause, checkout):
    page = checkout / "page.md"
    page.write_text(text, "utf-8")
    assert has_examples(page)
    with pytest.raises(Exception, match=cause) as caught:
        run_page(page)
    assert "page.md:" in "".join([str(caught.value), *getattr(caught.value, "__notes__", [])])
