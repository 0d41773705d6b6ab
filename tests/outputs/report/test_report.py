"""The report and its figures."""

import re
import shutil
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from jinja2 import UndefinedError
from running import (
    cli,
    small_config,
)

import xpure
from xpure.outputs.report.rendering import render
from xpure.outputs.rounding import measured


def test_the_report_is_drawn_from_the_files_and_self_contained(split_run, tmp_path):
    assert "no results" in cli("plot", tmp_path, status=2).stderr
    out = shutil.copytree(split_run[1], tmp_path / "out")
    cli("plot", out)
    page = (out / "report.html").read_text(encoding="utf-8")
    links = re.findall(r'(?:src|href)="([^"]{1,20})', page)
    assert all(link.startswith(("data:image/png", "#")) for link in links)
    figures = list((out / "plots").iterdir())
    assert sum(link.startswith("data:") for link in links) == len(figures) == 17
    assert all(text in page for text in ("COSMO assumed", "PTE", "birefringence", "sky/NULL_1_2"))


class Page(HTMLParser):
    """The tags and the text of a report."""

    def __init__(self, results, path):
        super().__init__()
        self.tags, self.texts = set(), []
        xpure.report(results, path)
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)
        self.verdict = self.text[self.text.index("Analysed") : self.text.index("Band powers")]

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data.strip())


@pytest.fixture(scope="module")
def mock():
    config = small_config(
        formalisms=["standard", "hybrid"],
        bins={"edges": [2, 8, 14, 20, 28, 38]},
        simulations={"count": 30, "mock_data": True},
    )
    with pytest.warns(UserWarning, match="E leaks"):
        return xpure.analyse(config, threads=1)


def test_the_verdict_of_mock_data(mock, tmp_path):
    page = Page(mock, tmp_path / "report.html")
    _, angle, error = mock.rotation("hybrid")[-1]
    assert "Mock data" in page.verdict and "Observed" not in page.text
    assert f"α = {measured(angle, error)}°" in page.verdict
    table = mock.spectra("standard", "A")
    assert all(measured(*row) in page.texts for row in table["BB", "BB_ERR"])


@pytest.mark.long
def test_the_verdict_lists_failures_and_keeps_all_text_as_text(split_run, tmp_path):
    results, hostile = xpure.load(split_run[1]), "<script>alert(1)</script> & <b>"
    page = Page(
        replace(results, warnings=(hostile,), inputs=(hostile,), config=hostile),
        tmp_path / "<i>.html",
    )
    assert not page.tags & {"script", "b", "i"} and page.texts.count(hostile) == 3
    tests = results.null_tests("hybrid")
    assert f"{np.sum(tests['PTE'] < 0.01)} of {len(tests)} fail" in page.verdict
    assert "Observed data: A, B, C" in page.verdict and hostile in page.verdict


def test_tables_are_read_by_column_name(mock, tmp_path):
    files = dict(mock.files)
    for path in files:
        if path.endswith(("/null_tests", "/rotation")):
            files[path] = {
                name: replace(table, columns=dict(reversed(table.columns.items())))
                for name, table in files[path].items()
            }
    reordered = Page(replace(mock, files=files), tmp_path / "report.html")
    assert reordered.text == Page(mock, tmp_path / "report.html").text


def test_a_template_refuses_a_missing_value():
    with pytest.raises(UndefinedError, match="angles"):
        render("sections/rotation.html")


def test_the_figure_shows_the_numbers_of_the_results(mock):
    figure = xpure.figure(mock, "spectra", "A")
    assert figure._repr_png_().startswith(b"\x89PNG")
    stacks = {
        axes.get_title(): (axes, strip) for axes, strip in zip(figure.axes[::2], figure.axes[1::2])
    }
    axes, strip = stacks["TB"]

    def place_of(axes, values):
        (line,) = (
            x
            for x in axes.lines
            if np.shape(x.get_ydata()) == values.shape
            and np.allclose(x.get_ydata(), values, rtol=1e-9, atol=0)
        )
        return line.get_xdata()

    places = []
    for formalism in mock.formalisms:
        data, expected = mock.spectra(formalism, "A"), mock.summary(formalism, "A")["TB_EXPECTED"]
        places.append(place_of(axes, data["TB"]))
        assert np.array_equal(place_of(strip, (data["TB"] - expected) / data["TB_ERR"]), places[-1])
    assert np.all(
        (data["ELL_MIN"] < places[0]) & (places[0] < places[1]) & (places[1] < data["ELL_MAX"])
    )


def test_a_spectrum_that_spans_decades_gets_a_log_axis():
    results = xpure.analyse(
        small_config(bins={"edges": [2, 5, 20, 30], "weighting": "Cl"}), threads=1
    )
    scales = {axes.get_title(): axes.get_yscale() for axes in xpure.figure(results).axes}
    assert (scales["TT"], scales["TE"]) == ("log", "linear")


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1234.5, 260, "1230 ± 260"),
        (-0.000616, 0.00094, "−0.00062 ± 0.00094"),
        (-1e-5, 0.5, "0.00 ± 0.50"),
        (3.21e-9, 4.4e-11, "(3.210 ± 0.044)e−9"),
        (0.123456, None, "0.1235"),
    ],
)
def test_numbers_are_rounded_to_their_errors(value, error, text):
    assert measured(value, error) == text
