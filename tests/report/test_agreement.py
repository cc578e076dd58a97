"""The console, summary.json, labels.csv and the page tell one story, on draws that are made up."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchfclust as tfc
from tests.report.test_report import Page
from tests.support.simulations import quick_fit, three_waves
from torchfclust.posterior.partitions import count_clusters
from torchfclust.report.tables import labels_csv, summarize

VALUES, CLASSES = three_waves()


@pytest.fixture(scope="module")
def fitted():
    return quick_fit(VALUES, tfc.WaveletMixture(), chains=2, warmup=5, draws=50)


@pytest.fixture
def told(tmp_path, without_figures):
    def tell(posterior):
        tfc.report.write_report(posterior, tmp_path / "report.html")
        texts = str(posterior), Page(tmp_path / "report.html").text
        return summarize(posterior), *(" ".join(text.split()) for text in texts)

    return tell


def with_draws(fitted, draws, kind=tfc.Posterior, reason=None):
    traces = fitted.traces | {"n_clusters": count_clusters(draws).view(2, 50)}
    samples = replace(fitted._samples, labels=draws.view(2, 50, -1), traces=traces)
    return kind(fitted.curves, fitted.model, reason, samples, fitted._sampler)


def steady():
    return torch.from_numpy(CLASSES).repeat(100, 1)


def test_a_number_that_few_draws_have_is_explained_everywhere(fitted, told):
    draws = steady()
    draws[torch.arange(100), torch.arange(100) % 30] = 3
    draws[torch.arange(20), torch.arange(20) + 1] = 4
    summary, *texts = told(with_draws(fitted, draws))
    assert (summary["n_clusters"], summary["n_clusters_interval"]) == (3, [4, 5])
    assert summary["n_clusters_note"].startswith("The likeliest number is 4 (80% of the draws)")
    for text in texts:
        assert f"95% of the draws have 4 to 5 clusters. {summary['n_clusters_note']}" in text


def test_nothing_is_explained_where_all_agree(fitted, told):
    summary, *texts = told(with_draws(fitted, steady()))
    assert (summary["n_clusters_note"], summary["labels_note"]) == (None, None)
    for text in texts:
        assert "95% of the draws have 3 clusters." in text
        assert "likeliest" not in text


def test_a_torn_curve_is_in_its_likeliest_cluster(fitted):
    draws = steady()
    draws[:, 0] = torch.tensor([0, 1, 2]).repeat_interleave(torch.tensor([40, 25, 35]))
    table = pd.read_csv(io.StringIO(labels_csv(with_draws(fitted, draws))))
    assert (table["cluster"][0], table["probability"][0]) == (0, 0.4)


def test_labels_that_a_model_binds_are_explained_everywhere(fitted, told):
    class Bound(tfc.Posterior):
        _why_not_likeliest = "the model says so"
        labels = torch.from_numpy(np.where(np.arange(30) < 2, 1, CLASSES))

    summary, *texts = told(with_draws(fitted, steady(), Bound))
    assert summary["labels_note"].startswith("For 2 of the 30,")
    assert all(summary["labels_note"] in text for text in texts)


def test_a_named_model_has_its_reason_on_the_page(fitted, told):
    reason = "The features are <richer> than the values."
    summary, _, page = told(with_draws(fitted, steady(), reason=reason))
    assert summary["reason"] == reason
    assert f"WaveletMixture. {reason}" in page
