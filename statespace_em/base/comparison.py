"""Information criteria of several models of one data set."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools import sm_exceptions

from statespace_em.base.model import Model
from statespace_em.base.specification import Specification
from statespace_em.data.arguments import listing
from statespace_em.reporting.notes import announce, silenced
from statespace_em.runtime.parallel import as_generator, run_all
from statespace_em.runtime.progress import showing

_CRITERIA = ["aic", "bic", "hqic", "aicc_cells"]
_COLUMNS = ("aic", "bic", "hqic", "llf", "df_model", "nobs")
# With fewer observed cells for each parameter, a fit can follow the noise, and the criteria's penalties are too small.
_FEWEST_CELLS = 3


def check_comparable(spec: Specification, fixed: dict[int, float]) -> None:
    """Refuse a model whose likelihoods with different numbers of states do not compare."""
    if fixed:
        raise ValueError("select_order cannot honour fix_params, since the parameters change with the order")
    initial_state = spec.options["initial_state"]
    if not isinstance(initial_state, str) or initial_state == "diffuse":
        raise ValueError('likelihoods of different orders compare only under initial_state="stationary" or "estimated"')


def _fit(model: Model, options: dict[str, Any], tests_whiteness: bool) -> tuple[dict[str, Any], pd.Series, float]:
    """Return the row of the table, the estimates, and minus the objective per row."""
    with silenced():
        results = model.fit(n_jobs=1, **options)
    row = {name: getattr(results, name) for name in _COLUMNS} | {"converged": results.mle_retvals["converged"]}
    doubts = " ".join(note.text for note in results._known_notes()[len(model._input_notes) :])
    row["aicc_cells"] = results.aicc_cells
    if tests_whiteness:
        try:
            with silenced():
                row["whiteness"] = results.test_whiteness().pvalue
        except ValueError as error:
            row["whiteness"], doubts = np.nan, f"{doubts} There is no test of whiteness: {error}.".strip()
    row["doubts"] = doubts
    return row, pd.Series(np.asarray(results.params), model.param_names), results.mle_retvals["fopt"]


def compare_fits(
    models: Sequence[Model],
    labels: pd.Index,
    n_jobs: int | None,
    options: dict[str, Any],
    are_nested: bool = True,
    tests_whiteness: bool = False,
) -> pd.DataFrame:
    """Fit the models through joblib and tabulate their criteria.

    If they `are_nested`, one whose likelihood falls below that of the one before is fitted again from its estimates.
    """
    announce(models[0]._input_notes, 3)
    for model in models:
        model._check_data(model.k_params)
    options = options | {"rng": int(as_generator(options.get("rng")).integers(2**63))} if "rng" in options else options
    with showing(options.get("disp")):
        fits = run_all(
            _fit,
            [(model, options, tests_whiteness) for model in models],
            1 if options.get("callback") else n_jobs,
            "Models",
        )
        for i in range(1, len(models) if are_nested else 0):
            if fits[i][2] > fits[i - 1][2]:
                start = fits[i - 1][1].reindex(models[i].param_names, fill_value=0.0).to_numpy()
                again = _fit(models[i], options | {"start_params": start}, tests_whiteness)
                fits[i] = min(again, fits[i], key=lambda fit: fit[2])
    table = pd.DataFrame([row for row, *_ in fits], labels)
    if not table["converged"].all():
        failed = listing(table.index[~table["converged"]].tolist())
        message = f"These fits did not converge, so their criteria may be too high: {failed}."
        warnings.warn(message, sm_exceptions.ConvergenceWarning, stacklevel=3)
    _rule_out_saturated(table, models[0]._spec.dataset.n_cells)
    if len(table) > 1 and (last := [name for name in _CRITERIA[:3] if table[name].argmin() == len(table) - 1]):
        message = f"The best {labels.names[-1]} by {listing(last)} is the last one tried; a higher one may be better."
        warnings.warn(message, sm_exceptions.EstimationWarning, stacklevel=3)
    return table


def _rule_out_saturated(table: pd.DataFrame, cells: int) -> None:
    """Give the nearly saturated fits, other than the smallest, infinite criteria."""
    saturated = (_FEWEST_CELLS * table["df_model"] > cells) & (table.index != table.index[0])
    text = f"Nearly saturated, with fewer than {_FEWEST_CELLS} of the {cells} observed cells for each parameter"
    table.loc[saturated, _CRITERIA] = np.inf
    table.loc[saturated, "doubts"] = (f"{text}. " + table["doubts"]).str.strip()
    if saturated.any():
        message = f"{text}, so their criteria are set to infinity: {listing(table.index[saturated].tolist())}."
        warnings.warn(message, sm_exceptions.EstimationWarning, stacklevel=4)
