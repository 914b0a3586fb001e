"""The checks of a statsmodels model's data, and the doubts about what statsmodels itself makes of them."""

import numpy as np
import pandas as pd
from statsmodels.tsa.api import SARIMAX, VARMAX, UnobservedComponents
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.tools import diff

from statespace_em.data.arguments import listing
from statespace_em.data.checks import check_channels, check_distinct, check_independent, check_memory, check_size
from statespace_em.data.times import regular_time
from statespace_em.reporting.notes import Note
from statespace_em.statsmodels_fit.translation import free_positions, initial_kinds

# The matrices for each row that statsmodels' smoother and its results hold at once, as measured: of states by states,
# more under an exact diffuse start, and of channels by channels or states.
_STATE_ARRAYS, _DIFFUSE_ARRAYS, _CHANNEL_ARRAYS = 14, 3, 7
# statsmodels' filter takes a variance below 1e-12 for zero. With steps of this size a search may go there.
_TINY_STEP = 1e-4
# A series is removed if differencing leaves less than this share of it, which is rounding.
_REMOVED = 1e-13


def _names(model: MLEModel) -> list[str]:
    given = model.endog_names
    names = [str(name) for name in given] if isinstance(given, list) else [str(given)]
    return names if len(names) == model.k_endog else [f"y{j + 1}" for j in range(model.k_endog)]


def check_model(model: MLEModel) -> None:
    """Refuse data that no fit can serve, and a model whose final smoothing pass would not fit in memory."""
    y, names, (m, n) = model.ssm.endog.T.real, _names(model), (model.ssm.k_states, model.ssm.k_endog)
    for row, column in np.argwhere(np.isinf(y))[:1]:
        labels = model.data.row_labels
        raise ValueError(
            f"column {names[column]!r} of endog is infinite at {row if labels is None else labels[row]}; replace it "
            "with NaN to treat it as missing"
        )
    if len(y) > 1:
        check_channels(y, names)
        check_distinct(y, names)
    if isinstance(model, VARMAX):
        check_independent(y, names, y[:, :0], [])
    start = model.ssm.initialization
    n_diffuse = 0 if start is None else int(np.sum(initial_kinds(start) == "diffuse"))
    # The rows that only pin down the first state tell nothing about the parameters.
    check_size(y, len(free_positions(model)), max(model.ssm.loglikelihood_burn, n_diffuse // n) + 2)
    left = diff(y, *_differences(model))
    if not np.isnan(left).all() and np.nanmax(np.abs(left)) < _REMOVED * np.nanmax(np.abs(y)):
        raise ValueError(
            "endog is exactly the model's trend or season, with no noise, so the likelihood has no maximum"
        )
    per_row = (_STATE_ARRAYS + _DIFFUSE_ARRAYS * bool(n_diffuse)) * m**2 + _CHANNEL_ARRAYS * n * (n + m)
    advice = "Use fewer states or rows; for a long season, a few harmonics in freq_seasonal or exog."
    check_memory(8.0 * len(y) * per_row, f"statsmodels' smoother for {m:,} states and {len(y):,} rows", advice)


def rescaling_advice(model: MLEModel) -> str | None:
    """Return what to do if the units of the data are too small or too unlike for statsmodels' filter."""
    steps = [np.diff(row[~np.isnan(row)]) for row in model.ssm.endog.real]
    sizes = [np.std(own) for own in steps if len(own) > 1] or [1.0]
    if max(sizes) * _TINY_STEP > (size := min(sizes)) > 0:
        return f"The steps of the columns differ {max(sizes) / size:.0e}-fold in size. Standardize each column"
    if not 0 < size < _TINY_STEP:
        return None
    return (
        f"The data move by only {size:.1g} from row to row, and statsmodels' filter takes such variances for zero. "
        f"Rescale them, for example by {10 ** -np.round(np.log10(size)):.0e}"
    )


def _calendar_notes(model: MLEModel) -> list[Note]:
    index = model.data.row_labels
    if index is None or index.nlevels > 1 or (isinstance(index, pd.DatetimeIndex) and index.freq):
        return []
    try:
        regular_time(index, "endog")
    except ValueError as error:
        return [Note(f"statsmodels takes the rows as consecutive steps, although {error}.", "ValueWarning")]
    return []


def _burn_notes(model: MLEModel) -> list[Note]:
    burn = model.ssm.loglikelihood_burn
    text = (
        f"statsmodels spends the first rows (loglikelihood_burn={burn}) on the initial state, but some of those are "
        "missing. The error of that state then counts as noise, which spoils the likelihood and can bias the "
        "estimates. Begin the data after the gap, or pass use_exact_diffuse=True without concentrate_scale."
    )
    return [Note(text, "EstimationWarning")] * bool(np.isnan(model.ssm.endog[:, :burn]).any())


def _differences(model: MLEModel) -> tuple[int, int, int]:
    """Return the orders of the ordinary and seasonal differences that remove the model's trend, and the period."""
    if isinstance(model, SARIMAX) and not model.simple_differencing:
        return model.k_diff, model.k_seasonal_diff, model.seasonal_periods
    if isinstance(model, UnobservedComponents) and model.level:
        return int(model.trend) + (not model.seasonal), int(model.seasonal), model.seasonal_periods
    return 0, 0, 1


def _regressor_notes(model: MLEModel) -> list[Note]:
    differences = _differences(model)
    if model.exog is None or not (any(differences[:2]) or getattr(model, "simple_differencing", False)):
        return []
    exog = np.reshape(model.exog, (model.nobs, -1))
    left = diff(exog / (np.linalg.norm(exog, axis=0) + 1e-300), *differences)
    if len(left) < exog.shape[1]:
        return []
    _, sizes, combinations = np.linalg.svd(left, full_matrices=False)
    removed = np.flatnonzero((np.abs(combinations[sizes < _REMOVED]) > np.sqrt(_REMOVED)).any(axis=0))
    text = (
        f"The model's differencing or trend removes {listing([model.exog_names[j] for j in removed])} from exog, alone "
        "or in combination, so the data say nothing of that effect. Drop it; a drift is a regressor that counts time."
    )
    return [Note(text, "SpecificationWarning")] * bool(len(removed))


def model_input_notes(model: MLEModel) -> list[Note]:
    """Return the doubts about the data and the specification, which a fit announces before it starts."""
    return _calendar_notes(model) + _burn_notes(model) + _regressor_notes(model)
