import base64
import io
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import scorethin as st

NAMES = [r"$\nonsense$", "_hidden", "<script>alert(1)</script>", "noise"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(400, 4)), columns=NAMES)
    return x, rng.binomial(1, 1 / (1 + np.exp(-x.to_numpy() @ [1, -1, 1, 0])))


@pytest.fixture(scope="module")
def result(data):
    return st.fit(*data, family="binomial", seed=7, lam="cv", cv_folds=3)


@pytest.fixture
def ax():
    ax = Figure().subplots()
    yield ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)  # Mathematics in a name would fail here.


@pytest.mark.parametrize("exponentiate", [False, True])
def test_forest_draws_the_tables(result, ax, exponentiate):
    assert result.plot(ax, level=0.8, naive=True, exponentiate=exponentiate) is ax
    tables = [make(0.8, exponentiate=exponentiate) for make in (result.table, result.naive_table)]
    for lines, table in zip(ax.collections, tables, strict=True):
        ends = np.array(lines.get_segments())
        np.testing.assert_allclose(ends[:, :, 0], table[["conf_low", "conf_high"]][1:])
        np.testing.assert_array_equal(ends[:, 0, 1].round(), ax.get_yticks())
    assert [label.get_text() for label in ax.get_yticklabels()] == result.selected
    assert ax.get_xscale() == ("log" if exponentiate else "linear")
    assert "80%" in ax.get_xlabel()


def test_ratios_that_overflow_still_plot(data, ax):
    st.fit(data[0] * 1e-5, data[1], family="binomial", seed=1).plot(ax, exponentiate=True)
    assert np.isfinite(ax.get_xlim()).all()


def test_an_empty_model(data, ax):
    empty = st.fit(*data, family="binomial", lam=10, seed=1)
    assert "No column" in empty.plot(ax, naive=True, exponentiate=True).texts[0].get_text()
    assert "No column was selected" in empty.to_html()
    with pytest.raises(st.InputError, match='lam="cv"'):
        empty.plot_cv(ax)


@pytest.mark.parametrize("lam", ["path", [0.0, 0.1, 0.01], [0.01]])
def test_path(data, ax, lam):
    path = st.lasso(*data, lam=lam)
    path.plot(ax)
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert set(NAMES[:3]) <= set(names)
    for line, name in zip(ax.lines[1:], names, strict=True):
        np.testing.assert_array_equal(line.get_ydata(), path.coef[np.argsort(-path.lam), NAMES.index(name)])


def test_cross_validation_curve(result, ax):
    curve, chosen = result.plot_cv(ax).lines
    np.testing.assert_array_equal(curve.get_xydata(), result.cv[["lam", "loss"]])
    assert chosen.get_xdata()[0] == result.lam


def test_missing_matplotlib_names_the_extra(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for method in (result.plot, result.plot_cv, result.to_html):
        with pytest.raises(st.ScorethinError, match=r"\[plot\]"):
            method()


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_report_is_self_contained_and_escaped(result):
    html = result.to_html(naive=True, exponentiate=True)
    page = Page(html)
    assert not page.tags & {"script", "link"}
    assert set(NAMES[:3]) <= set(page.text)
    assert "odds ratio in the best model" in html
    [image] = page.links
    svg = ElementTree.fromstring(base64.b64decode(image.removeprefix("data:image/svg+xml;base64,")))
    assert set(NAMES[:3]) <= set(svg.itertext())
    assert html == result.to_html(naive=True, exponentiate=True)


def test_the_reports_call_repeats_the_fit(data, result):
    [call] = [text for text in Page(result.to_html()).text if text.startswith("scorethin.fit")]
    again = eval(call, {"scorethin": st, "X": data[0], "y": data[1]})
    pd.testing.assert_frame_equal(again.table(), result.table())
