"""Channels that mix the same sources, as by volume conduction: the sign of it, and a test that allows for it."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from statespace_em.analysis.links import check_option, read_statistic
from statespace_em.analysis.measures import CORRECTIONS
from statespace_em.analysis.reversal import ReversalTest, rows_with_lags
from statespace_em.base.specification import Specification
from statespace_em.base.var_measures import VARMeasures
from statespace_em.data.arguments import check_count
from statespace_em.data.labels import OWN_RATE
from statespace_em.engine import serial_blas
from statespace_em.reporting.notes import Note

# If one of two equally strong sources leaks a quarter of itself into the other's channel, their errors correlate by
# about this much. Every summary makes the test, so it also needs this p-value over all pairs.
_CLEAR_CORRELATION, _CLEAR_LEVEL = 0.25, 1e-3
# Cells copied at a time, which bounds the memory whatever the length of the data.
_BLOCK_CELLS = 1 << 18


def mixing_notes(spec: Specification, errors: np.ndarray, order: int) -> list[Note]:
    """Return a note if the forecast `errors`, a row for each of the data's, are clearly correlated within a row."""
    # An error without a full set of lags before it is correlated by lagged links too.
    rows, names = rows_with_lags(spec.dataset, order), spec.labels.names
    if len(names) < 2 or len(rows) < 4:
        return []
    blocks = np.array_split(rows, len(rows) * len(names) // _BLOCK_CELLS + 1)
    mean = sum(errors[block].sum(axis=0) for block in blocks) / len(rows)
    products = sum(one.T @ one for one in (errors[block] - mean for block in blocks))
    if not ((sizes := np.sqrt(np.diagonal(products))) > 0).all():
        return []
    first, second = np.triu_indices(len(names), 1)
    correlations = (products / sizes / sizes[:, None])[first, second]
    by_chance = np.tanh(stats.norm.isf(_CLEAR_LEVEL / (2 * len(first))) / np.sqrt(len(rows) - 3))
    count, k = np.sum(np.abs(correlations) > max(_CLEAR_CORRELATION, by_chance)), np.abs(correlations).argmax()
    text = (
        f"The forecast errors are correlated within a row in {count} of {len(first)} pairs of channels, most in "
        f"{names[first[k]]} and {names[second[k]]} ({correlations[k]:.2f}). If the channels mix the same sources, as "
        "by volume conduction, Granger and surrogate tests find false links. EmbeddedVAR's time_reversed_granger, and "
        "imaginary_coherence, allow for that."
    )
    return [Note(text, "SpecificationWarning")] * bool(count)


class TimeReversal(VARMeasures):
    """The base of the results of a constant VAR, whose links can be tested against time reversal."""

    def time_reversed_granger(
        self,
        band: Any = None,
        *,
        frequencies: ArrayLike | None = None,
        fs: float = OWN_RATE,
        n_blocks: int = 30,
        correction: str = "holm",
    ) -> ReversalTest:
        """Test which channel of each pair drives the other, in a way that volume conduction and noise do not mislead.

        The statistic is the net Granger causality, given all other channels, less the same with time reversed. It is
        zero for any instantaneous mixture of unrelated sources (Haufe et al. 2013). Two channels that drive each other
        equally are not found either.

        Both directions of time are fitted by least squares, at the model's order and after its trend and regressors.
        Its noise term, prior and fixed parameters play no part. Rows count if they and their lags are complete.

        Parameters
        ----------
        band : (low, high), or a list or dict of such, optional
            Judge the average over each band, in the units of `fs`. By default there is one band of all frequencies.
        frequencies : float or array_like, optional
            Judge each of these instead.
        fs : float
            As in `spectrum`.
        n_blocks : int
            The rows are cut into this many consecutive blocks, and standard errors come from leaving out each in turn.
            A block should outlast the channels' memory.
        correction : {"holm", "bonferroni", "fdr_bh", "fdr_by"}
            Control of the family-wise error or of the false discovery rate, over all pairs and bands.

        Returns
        -------
        LinkTest
            ``significant()[target, source]`` is true for the driving direction only.
        """
        count, span = check_count("n_blocks", n_blocks, 5), self._frequency_range(fs)
        check_option("correction", correction, CORRECTIONS)
        band = span.ends if band is None and frequencies is None else band
        statistic = read_statistic("spectral_granger", band, frequencies, span)
        process = replace(self._process(1), positions=self._spec.labels.positions)
        statistic.check_size(process, count)
        with serial_blas():
            return ReversalTest(statistic, process, self._spec.dataset, count, correction)
