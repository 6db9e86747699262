import csv
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

import gpu_raresim as rs

pytest.importorskip("matplotlib")
LABEL = '=1+1 <b>&"../$\\x$ é'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    return Figure().subplots()


@pytest.fixture(scope="module")
def study():
    points = {"_" + LABEL: "mc", "sobol": "sobol"}
    return rs.study({LABEL: "asian"}, "Direct", points, n=[32, 256], backend="numpy", title=LABEL)


def test_the_page_stands_alone_and_labels_stay_text(study, tmp_path):
    page = Page(study.report(tmp_path).read_text(encoding="utf-8"))
    assert page.texts.count(LABEL) == 3
    assert not {"b", "script", "link"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert [source[:5] for source in sources] == ["data:"] * 2
    files = sorted((tmp_path / "figures").iterdir())
    assert [path.read_bytes()[1:4] for path in files] == [b"PDF", b"PNG"] * 2


def test_a_spreadsheet_runs_no_label(study, tmp_path):
    study.save(tmp_path)
    with (tmp_path / "results.csv").open(encoding="utf-8-sig", newline="") as file:
        row = next(csv.DictReader(file))
    assert (row["problem"], row["points"]) == ("'" + LABEL, "_" + LABEL)
    assert float(row["rate"]) < 0


@pytest.mark.parametrize("kind", ["variance", "efficiency"])
def test_figures_show_the_records_and_their_fit(study, ax, kind):
    points, line, *_ = getattr(rs.plot, kind)(study, ax=ax).lines
    values = [x["variance"] if kind == "variance" else 1 / x["W"] for x in study.records[:2]]
    assert points.get_ydata() == pytest.approx(values)
    assert line.get_ydata() == pytest.approx(values)
    assert ax.get_legend().get_texts()[0].get_text().startswith(f"_{LABEL}: slope")
    with pytest.raises(rs.InputError, match="problem must be"):
        rs.plot.variance(study, "ou")


def test_levels_multiply_to_the_estimate(ax):
    result = rs.estimate(rs.catalog.mm1(), rs.FixedEffort([2, 4, 6, 8]), n=256, backend="numpy")
    heights = [bar.get_height() for bar in rs.plot.levels(result, ax=ax).patches]
    assert len(heights) == 5
    assert np.prod(heights) == pytest.approx(result.value)


def test_hitting_time_curve_is_the_distribution_function(ax):
    method = rs.Direct(biasing=rs.InverseBiasing())
    law = rs.hitting_time(rs.catalog.mm1(), method, n=1024, backend="numpy", seed=1)
    times, cdf = rs.plot.hitting_time(law, ax=ax).lines[0].get_data()
    assert np.interp(323028.199, times, cdf) == pytest.approx(0.5, abs=0.01)


def test_a_missing_extra_is_named(study, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(rs.BackendError, match=r"\[plot\]"):
        study.report(tmp_path)
