import html
import math
import os
import re
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest

import rvgal
from rvgal.report import write_report
from rvgal.report.axes import Axis, figure
from rvgal.report.caterpillars import caterpillars
from rvgal.report.charts import forests
from rvgal.report.trajectories import trajectories
from tests.support import need_tool
from tests.support.studies import new_model, study

DATA = study().assign(count=lambda frame: (frame.y + 9).round().clip(0), yes=lambda frame: frame.y > 1)
COLUMN, LEVEL, GROUP, SITE = "<img src=x>", '"><iframe src=y>', "</td><script>a()</script>", "</title><u>{{ 7*7 }}"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source, self.tags, self.attributes, self.pieces = path.read_text(encoding="utf-8"), set(), [], []
        self.feed(self.source)
        self.text = " ".join("".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.pieces.append(data)


@pytest.fixture
def page_of(tmp_path):
    def write(model):
        model.report(tmp_path / "report.html")
        page = Page(tmp_path / "report.html")
        assert not re.search(r"\b(nan|inf|None)\b", page.source)
        return page

    return write


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """The path of a report in which every name that a user can choose looks like HTML, and numbers are long."""
    data = DATA.assign(g=GROUP + DATA.g, item=LEVEL + DATA["item"], site=SITE, y=3e6 + DATA.y, **{COLUMN: DATA.x / 1e5})
    model = rvgal.Model.from_formula(f"y ~ `{COLUMN}` + item + (1 + `{COLUMN}` | g)", "gaussian", data, by="site")
    path = tmp_path_factory.mktemp("report") / "report.html"
    model.update(data[:90]).update(data[90:]).report(path, by=SITE)
    return path


def test_names_like_tags_stay_text_and_nothing_is_loaded(awkward):
    page = Page(awkward)
    assert all(name in page.text for name in (COLUMN, LEVEL, GROUP, SITE))
    assert not page.tags & {"img", "iframe", "script", "u", "object", "embed", "image", "use"}
    addresses = [value for name, value in page.attributes if name in ("src", "href", "srcset", "xlink:href")]
    assert all(address.startswith(("#", "data:")) for address in addresses)
    assert not re.search(r"url\(|@import|https?:", page.source)
    assert any(value.startswith("default-src 'none';") for name, value in page.attributes if name == "content")


def test_in_chromium_it_fits_wide_and_narrow_and_requests_nothing(awkward, tmp_path):
    inner = html.escape(awkward.read_text(encoding="utf-8"))
    frames = "".join(f'<iframe width={width} srcdoc="{inner}"></iframe>' for width in (360, 800, 1280))
    measure = """onload = () => document.body.textContent = [...document.querySelectorAll("iframe")].map(frame => {
        const page = frame.contentDocument, root = page.documentElement;
        const requests = frame.contentWindow.performance.getEntriesByType("resource").length;
        const strays = page.querySelectorAll("img, script, iframe").length;
        const drawn = [...page.querySelectorAll("svg")].map(each => each.clientWidth > 20 && each.clientHeight > 15);
        return `[${root.scrollWidth - root.clientWidth} ${requests} ${strays} ${drawn.length && drawn.every(Boolean)}]`;
    }).join("")"""
    (tmp_path / "frames.html").write_text(f"<meta charset=utf-8><script>{measure}</script>{frames}", encoding="utf-8")
    command = [
        *(need_tool("chromium"), "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update", f"--user-data-dir={tmp_path / 'profile'}"),
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
        *("--dump-dom", (tmp_path / "frames.html").as_uri()),
    ]
    assert "[0 0 0 true]" * 3 in subprocess.run(command, capture_output=True, text=True, timeout=120).stdout


@pytest.mark.parametrize(
    ("response", "family", "link", "what"),
    [
        ("yes", "bernoulli", "logit", "odds"),
        ("yes", "bernoulli", "cloglog", "hazard"),
        ("count", "negative_binomial", "log", "rate"),
    ],
)
def test_ratios_are_the_exponentials_of_the_table(page_of, response, family, link, what):
    model = new_model(f"{response} ~ x + (1 | g)", family, link=link).update(DATA)
    pattern = rf"A rise of 1 in x goes with (\S+) times the {what} of {response} \(95% interval (\S+) to (\S+)\)"
    x, said = model.summary()["x"], re.search(pattern, page_of(model).text).groups()
    assert list(map(float, said)) == pytest.approx([math.exp(x.mean), math.exp(x.lower), math.exp(x.upper)], rel=0.05)


@pytest.mark.parametrize(
    ("settings", "phrases"),
    [
        ({"formula": "yes ~ x + (1 | g)", "family": "bernoulli", "link": "probit"}, ["on the probit scale"]),
        ({"formula": "y ~ x * visit + (1 | g)"}, ["An interaction of", "the columns it interacts with are zero"]),
        ({"formula": "y ~ x + I(x^2) + (1 | g)"}, ["Read it together with I(x^2)"]),
        ({"formula": "y ~ 0 + part + (1 | g)", "levels": {"part": [0, 1]}}, ["The baseline where part is 1"]),
        ({"formula": "yes ~ 0 + (1 | g)", "family": "bernoulli"}, ["varies from one g to another"]),
        ({"formula": "y ~ x + (1 | g/part) + (1 | item)"}, ["by g:part 60 groups", "by item 5 groups"]),
        ({"formula": "y ~ x + I(2 * x) + (1 | g)"}, ["Read this first The data say next to nothing", "see warning"]),
        ({"method": "paper"}, ["depend on the order of the groups", "no group effects"]),
        ({"limits": {"kept_rows": 100}}, ["rows are gone: 15 frozen groups"]),
    ],
)
def test_the_words_suit_the_model(page_of, settings, phrases):
    text = page_of(new_model(**settings).update(DATA)).text
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_a_report_without_rows_says_that_it_shows_the_prior(page_of):
    assert "describes the prior" in page_of(new_model("yes ~ x + (1 | g)", "bernoulli")).text


def test_many_parameters_of_very_different_size(page_of):
    data = DATA.assign(big=DATA.x * 1e5, tiny=DATA.visit * 1e-5, many=[f"m{row % 31}" for row in DATA.index])
    model = rvgal.Model.from_formula("count ~ big + tiny + many + (1 | g)", "poisson", data).update(data)
    text, blocks = page_of(model).text, forests(model.summary())
    assert "A rise of 100,000 in big" in text and "A rise of 0.0001 in tiny" in text and "Of 34 parameters" in text
    assert sorted(each.name for block in blocks for each in block.rows) == sorted(model.summary())
    for block in blocks:
        zero = block.axis.at(0)
        assert all(max(block.axis.at(each.upper) - zero, zero - block.axis.at(each.lower)) > 3 for each in block.rows)


def test_100_000_groups_make_a_small_page_that_names_the_extremes(tmp_path):
    means = np.random.default_rng(0).normal(size=100_000)
    effects = [{"factor": "g", "term": "Intercept", "group": f"n{i}", "mean": m, "sd": 1} for i, m in enumerate(means)]
    (chart,) = caterpillars(effects)
    assert (chart.highest[0]["group"], chart.lowest[0]["group"]) == (f"n{means.argmax()}", f"n{means.argmin()}")
    write_report(tmp_path / "report.html", new_model().update(DATA).summary(), effects)
    assert (tmp_path / "report.html").stat().st_size < 100_000


def test_trajectories_run_against_rows_then_order_then_time():
    model = new_model().update(DATA[:60])
    assert trajectories(model.summary()) is None
    assert "observations" in trajectories(model.update(DATA[60:]).summary()).against
    summary = model.forget("g0").summary()
    assert "in order" in trajectories(summary).against
    summary.history[0]["updated_at"] -= 3_600_000
    found = trajectories(summary)
    assert "time" in found.against
    assert all(float(panel.mean.split(",")[-1]) == pytest.approx(panel.final, abs=0.01) for panel in found.panels)


@pytest.mark.parametrize("bounds", [(0, 1), (-3e-9, 2e-9), (2999990, 3000020), (1e12, 9e12), (5, 5), (0, 0), (-1, 11)])
def test_ticks_say_where_they_are(bounds):
    axis = Axis.around(bounds)
    assert 2 <= len(axis.ticks()) <= 5
    for place, label in axis.ticks():
        assert axis.at(float(label.replace(",", "").replace("\N{MINUS SIGN}", "-"))) == pytest.approx(place, abs=0.02)


def test_figures_show_as_many_digits_as_the_sd_supports():
    pairs = [(1.23456, 0.021), (20912.3, 1400), (1.8432e-6, 1.4e-7), (-0.0001, 0.5), (3000005.61, 3.9)]
    assert [figure(*pair) for pair in pairs] == ["1.235", "20,900", "1.84e\N{MINUS SIGN}6", "0.00", "3,000,005.6"]
