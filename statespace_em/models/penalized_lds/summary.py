"""The summary of a fit, whose length does not grow with the number of channels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from statespace_em.analysis.dynamics import spectral_radius
from statespace_em.reporting.markup import as_text
from statespace_em.reporting.summaries import numbered

if TYPE_CHECKING:
    from statespace_em.models.penalized_lds.results import PenalizedLDSResults

# States that get a line, so that the summary fits one screen.
MOST_ROWS = 12


def _head(results: "PenalizedLDSResults", verdict: str, n_panels: int) -> list[tuple[str, str, str, str]]:
    model, retvals = results.model, results.mle_retvals
    transition = results.transition.to_numpy()
    left = {
        "No. Observations:": results.nobs,
        "No. Panels:": n_panels,
        "No. Channels:": model.k_endog,
        "Set aside:": len(results.constant_channels) + len(results.empty_channels),
        "No. States:": model.k_states,
        "Trend:": model.trend,
        "Transition penalty:": f"{model.transition_penalty:.4g}",
        "Design penalty:": f"{model.design_penalty:.4g}",
    }
    right = {
        "Log Likelihood:": f"{results.llf:.3f}",
        "Objective:": f"{results.objective:.3f}",
        "AIC:": f"{results.aic:.3f}",
        "BIC:": f"{results.bic:.3f}",
        "Converged:": verdict,
        "Iterations:": retvals.get("iterations", 0),
        "Nonzero transitions:": f"{np.count_nonzero(transition)} of {transition.size}",
        "Spectral radius:": f"{spectral_radius(transition):.4f}",
    }
    return [(a, str(b), f"   {c}", str(d)) for (a, b), (c, d) in zip(left.items(), right.items(), strict=True)]


def summarize_wide(
    results: "PenalizedLDSResults", verdict: str, n_panels: int, loadings: np.ndarray, names: Sequence[str], title: str
) -> Summary:
    """Return the fit's sizes and criteria, a line for each leading state, whose `loadings` are given, and the notes."""
    summary, transition = Summary(), results.transition
    links = (transition.to_numpy() != 0) & ~np.eye(len(transition), dtype=bool)
    rows = []
    for i, name in enumerate(transition.index[:MOST_ROWS]):
        column = loadings[:, i]
        strongest = names[np.abs(column).argmax()]
        sizes = [f"{np.linalg.norm(column):.4g}", f"{transition.iloc[i, i]:.3f}"]
        rows.append([name, *sizes, str(links[i].sum()), str(links[:, i].sum()), strongest[:24]])
    headers = ["", "loading norm", "own lag", "links in", "links out", "strongest channel"]
    summary.tables.append(SimpleTable(_head(results, verdict, n_panels), title=title, data_aligns="lrlr"))
    summary.tables.append(SimpleTable(rows, headers, data_aligns="lrrrrr"))
    hidden = len(transition) - len(rows)
    lines = [f"{hidden} more states are in results.transition and results.loadings."] if hidden else []
    if lines := lines + numbered(results.notes):
        summary.add_extra_txt(lines)
    return as_text(summary)
