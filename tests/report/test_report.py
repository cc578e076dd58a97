import csv
import io
from html.parser import HTMLParser

import pytest

import torchfclust as tfc
from tests.support.simulations import punctured, quick_fit, sparse_profiles, three_waves
from torchfclust.report.tables import labels_csv

VALUES, _ = three_waves()
ODD_IDS = ["007", "1e3", "-1", "NA", 'a,"b"', "line\nbreak", "é漢", "<script>x</script>", "{{ 1 }}"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def named(ids):
    columns = [rf"$\oops{{{point}$ <b>" for point in range(16)]
    return tfc.Curves(VALUES, ids=[*ids, *range(100, 130 - len(ids))], columns=columns)


@pytest.mark.parametrize(
    ("model", "pictures"),
    [(tfc.WaveletMixture(), 7), (tfc.SubspaceMixture(), 6), (tfc.LocalFeatureMixture(), 7)],
)
def test_the_page_is_self_contained_and_names_stay_text(model, pictures, tmp_path):
    posterior = quick_fit(named(ODD_IDS), model)
    tfc.report.write_report(posterior, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert sum(link.startswith("data:image/png") for link in page.links) == pictures
    assert all(link.startswith("data:") for link in page.links)
    assert not page.tags & {"script", "b"}
    for text in (*ODD_IDS, "3 clusters in 30 curves", posterior.diagnostics.verdict):
        assert text in page.text


def test_each_option_has_its_pictures():
    curves = tfc.Curves(punctured(VALUES, 0.05), coords=VALUES[:, :2], geographic=True)
    shifted = quick_fit(curves, tfc.WaveletMixture(offsets=True, spatial=True), warmup=5, draws=5)
    assert {"shapes", "map", "gaps", "normality", "slab_scale"} <= tfc.report.figures(
        shifted
    ).keys()
    local = quick_fit(curves, tfc.LocalFeatureMixture(), warmup=5, draws=5)
    assert {"dendrogram", "similarity", "map", "gaps"} <= tfc.report.figures(local).keys()
    splines = quick_fit(sparse_profiles()[0], warmup=5, draws=5)
    assert {"clusters", "spread"} <= tfc.report.figures(splines).keys()


@pytest.mark.parametrize("model", [tfc.SubspaceMixture(), tfc.LocalFeatureMixture()])
def test_one_draw_of_one_chain_still_makes_a_page(model, tmp_path):
    posterior = quick_fit(VALUES[:2, :2], model, chains=1, warmup=0, draws=1)
    tfc.report.write_report(posterior, tmp_path / "report.html")
    assert "With one chain" in Page(tmp_path / "report.html").text


def written_ids(ids):
    table = csv.DictReader(
        io.StringIO(labels_csv(quick_fit(named(ids), warmup=0, draws=1)), newline="")
    )
    return [row["id"] for row in table][: len(ids)]


def test_ids_come_back_from_the_csv_as_they_were():
    assert written_ids([*ODD_IDS, "a\rb"]) == [*ODD_IDS, "a\rb"]


def test_ids_that_a_spreadsheet_would_run_are_marked_as_text():
    with pytest.warns(tfc.Notice, match="apostrophe"):
        assert written_ids(["=1+1", "@x", "-a"]) == ["'=1+1", "'@x", "'-a"]
