"""Summaries in which every cell stays text in HTML, LaTeX and CSV, whatever a column is called."""

import copy
import html
import re
from collections.abc import Callable
from functools import wraps
from numbers import Number
from typing import Any, TypeVar

import numpy as np
from scipy import stats
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.tsa.vector_ar.hypothesis_test_results import HypothesisTestResults

T = TypeVar("T")
_LATEX = {mark: "\\" + mark for mark in "#$%&_"} | {"\n": " ", "{": r"\textbraceleft{}", "}": r"\textbraceright{}"}
_LATEX |= {"[": "{[}", "*": "{*}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_NUMBERS = re.compile(r"[-+\d.,e\s]*(inf)?")


def _html(text: str) -> str:
    return html.escape(text, quote=False)


def _latex(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def _csv(text: str) -> str:
    """Quote what would split the cell, and disarm what a spreadsheet would take for a formula."""
    text = text.strip()
    text = "'" + text if text.startswith(("=", "+", "-", "@")) and not _NUMBERS.fullmatch(text) else text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


class _TextTable(SimpleTable):
    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        table = copy.deepcopy(self)
        table.__class__, table.title = SimpleTable, self.title and escape(self.title)
        for cell in (cell for row in table for cell in row if not isinstance(cell.data, Number | None)):
            cell.data = escape(str(cell.data))
        return table

    def as_html(self, **formats: Any) -> str:
        return self._escaped(_html).as_html(**formats)

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        return self._escaped(_latex).as_latex_tabular(center, **({"replacements": {}} | formats))

    def as_csv(self, **formats: Any) -> str:
        # Padding before a quote would undo it.
        return self._escaped(_csv).as_csv(**({"colwidths": 0} | formats)).strip()


class _TextSummary(Summary):
    def _escaped(self, escape: Callable[[str], str]) -> Summary:
        summary = Summary()
        summary.tables = [as_text(table) for table in self.tables]
        summary.extra_txt = self.extra_txt and "\n".join(map(escape, self.extra_txt.split("\n")))
        return summary

    def as_html(self) -> str:
        return self._escaped(_html).as_html()

    def as_latex(self) -> str:
        return self._escaped(_latex).as_latex()

    def as_csv(self) -> str:
        return self._escaped(_csv).as_csv()


def as_text(item: T) -> T:
    """Make a summary or a table of statsmodels escape its cells, in place, and return it."""
    if isinstance(item, Summary):
        item.__class__, item.tables = _TextSummary, list(map(as_text, item.tables))
    elif isinstance(item, SimpleTable):
        item.__class__ = _TextTable
    return item


def escaping(method: Callable[..., T]) -> Callable[..., T]:
    """Return a method of statsmodels whose summary or table has been through `as_text`."""
    return wraps(method)(lambda *args, **kwargs: as_text(method(*args, **kwargs)))


class HypothesisTest(HypothesisTestResults):
    """statsmodels' result of a test, with a summary in which names stay text."""

    summary = escaping(HypothesisTestResults.summary)

    def __init__(self, statistic: float, df: Any, signif: float, method: str, title: str, h0: str) -> None:
        """Refer `statistic` to the chi-squared distribution or, if `df` is a pair, to the F distribution."""
        law = stats.f(*df) if isinstance(df, tuple) else stats.chi2(df)
        super().__init__(statistic, law.isf(signif), law.sf(statistic), df, signif, method, title, h0)

    def __repr__(self) -> str:
        return f"<{self.title}. {self.h0}. Statistic {self.test_statistic:.4g}, p-value {self.pvalue:.3g}>"


class ResampledTest(HypothesisTest):
    """A test whose statistic is referred to its `replicates`. One that is NaN counts as more extreme."""

    def __init__(self, statistic: float, replicates: np.ndarray, df: int, signif: float, title: str, h0: str) -> None:
        self.replicates = replicates
        largest = np.r_[np.inf, np.sort(np.where(np.isnan(replicates), np.inf, replicates))[::-1]]
        # A tie with the critical replicate does not reject.
        critical = np.nextafter(largest[int(signif * len(largest) + 1e-9)], np.inf)
        pvalue = float(np.mean(largest >= statistic))
        HypothesisTestResults.__init__(self, statistic, critical, pvalue, df, signif, "bootstrap", title, h0)
