"""Column names stay text in every form of summary, and in figures."""

import csv
import io
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from cases import every_model
from examples import first_order

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
NAMES = ["=1+1", '<i>&x</i>,"{', r"$_a_$\x^~#%"]
TAGS = {"table", "caption", "tr", "th", "td", "br"}
COMMANDS = r"\\(begin|end)\{\w+\}|\\text[a-z]+\{|\\(top|mid|bottom)rule|\\newline|\\\\|\\[#$%&_]|^%\\caption"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def assert_text(html, latex, table, name):
    assert Page(html).tags <= TAGS and name in Page(html).text
    assert latex.count("{") == latex.count("}")
    assert not re.findall(r"[\\$_^~#%<>]", re.sub(COMMANDS, "", latex, flags=re.MULTILINE))
    cells = [cell for row in csv.reader(io.StringIO(table)) for cell in row]
    assert any(name in cell for cell in cells) and not any(cell.lstrip().startswith(("=", "@")) for cell in cells)


def assert_summary(summary, name):
    assert_text(summary._repr_html_(), summary.as_latex(), summary.as_csv(), name)


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("name", NAMES)
def test_summaries(case, name):
    rows = case.rows()
    rows["endog"] = rows["endog"].add_prefix(name)
    results = case.build(**rows).smooth(
        case.fitted.params.to_numpy(), **{"cov_type": "none"} if case.is_statsmodels else {}
    )
    assert_summary(results.summary(), name)
    assert name in str(results.summary()) and Page(results.summary().tables[1].as_html()).tags <= TAGS


@pytest.mark.parametrize("name", NAMES)
def test_notes_tests_news_and_many_channels(name):
    frame = first_order(100).add_prefix(name)
    results = se.EmbeddedVAR(frame[:99]).fit(n_starts=1)
    table = results.test_causality(0).summary()
    assert_text(table.as_html(), table.as_latex_tabular(), table.as_csv(), name)
    assert_summary(results.news(results.append(frame[99:])).summary(), name)
    many = frame.assign(**{f"{name}{j}": np.random.default_rng(j).standard_normal(100) for j in range(3)})
    with_note = se.EmbeddedVAR({name: many * np.nan, "x": many}, obs_cov="zero").fit()
    assert name in with_note.notes[-1]
    assert_summary(with_note.summary(), name)


def test_figures():
    frame = first_order(100).reset_index(drop=True).set_axis(["cost_$_per_$", "b"], axis=1).rename_axis("$_t_$")
    results, varying = se.EmbeddedVAR(frame).fit(n_starts=1), se.TimeVaryingVAR(frame).fit()
    for figure in (results.pdc().plot(), results.plot_diagnostics(), varying.plot_coefs()):
        figure.draw_without_rendering()
        assert r"cost_\$_per_\$" in figure.axes[0].get_title()
