"""The argument ``volatility`` of both VARs, its path in their results, and the note that a fit lacks it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from statespace_em.base.specification import Context, Specification
from statespace_em.data.arguments import listing
from statespace_em.data.labels import Labels
from statespace_em.data.observations import read_aligned
from statespace_em.parameters.patterns import Parameters
from statespace_em.parameters.structure import Ties
from statespace_em.parameters.volatility import BASIS, Volatility, cosine_basis
from statespace_em.reporting.notes import Note

# A smooth path has a cosine term for so many rows of a panel, and at most so many terms.
_ROWS_PER_TERM, _MOST_TERMS = 6, 24
# Regimes need on average this many rows; with fewer, the labels are more likely the values of a variable.
_FEWEST_ROWS = 3
# The note compares this many stretches. It needs this p-value, since every fit makes the test.
_STRETCHES, _CLEAR_LEVEL = 6, 1e-4
_EXPECTED = 'volatility must be None, "smooth", or a regime\'s label for each row of endog'


class VolatilityChoice(NamedTuple):
    """The argument as read: its `kind`, which is None, "smooth" or "regimes", and what a model keeps of it."""

    kind: str | None
    index: np.ndarray  # type: ignore[assignment]
    varying: dict[str, np.ndarray]
    paths: dict[str, np.ndarray]
    learnt: dict[str, Any]

    @property
    def option(self) -> str | None:
        """The entry among the model's options. Labels are among its paths instead."""
        return self.kind if self.kind == "smooth" else None

    def install(self, spec: Specification) -> None:
        """Complete the specification of a model whose parameters are all known."""
        if self.kind is not None:
            terms = Ties(np.zeros(self.index.size), self.index.ravel(), spec.structure.size)
            spec.volatility, spec.paths = Volatility(terms, self.index.shape[1]), self.paths
            spec.context = spec.context.knowing(**self.learnt)


def _is_by_panel(given: Any) -> bool:
    """Return whether `given` is a sequence of the panels' labels, and not one column of labels."""
    if isinstance(given, pd.Series | pd.DataFrame) or getattr(given, "shape", ())[1:] == (1,):
        return False
    return bool(len(given) and np.ndim(next(iter(given))))


def read_regimes(given: Any, endog: Any, labels: Labels) -> np.ndarray:
    """Return the regime of each stacked row, as text. A single label serves for all."""
    codes: dict[str, int] = {}

    def coded(part: Any) -> Any:
        part = part.iloc[:, 0] if isinstance(part, pd.DataFrame) and part.shape[1] == 1 else part
        values = np.asarray(part, dtype=object)
        values = values[:, 0] if values.shape[1:] == (1,) else values
        if values.ndim != 1:
            raise ValueError(f"{_EXPECTED}, or such labels for each panel; got an array of shape {values.shape}")
        numbers = np.array([-1.0 if pd.isna(one) else codes.setdefault(str(one), len(codes)) for one in values])
        return pd.Series(numbers, part.index) if isinstance(part, pd.Series) else numbers

    if isinstance(given, dict):
        table: Any = {key: coded(part) for key, part in given.items()}
    elif given is None or np.isscalar(given):
        table = coded([given] * len(labels.index))
    elif labels.keys is not None and _is_by_panel(given):
        table = [coded(part) for part in given]
    else:
        table = coded(given)
    numbers = read_aligned(table, "volatility", endog, labels)[0][:, 0].astype(int)
    if numbers.min() < 0:
        raise ValueError(f"volatility has no label at {labels.row_name(int(numbers.argmin()))}; every row needs one")
    return np.array(list(codes), dtype=object)[numbers]


def read_volatility(
    given: Any, endog: Any, labels: Labels, parameters: Parameters, context: Context
) -> VolatilityChoice:
    """Check the argument, and add its terms to the `parameters`."""
    if given is None:
        return VolatilityChoice(None, np.empty((0, 0), int), {}, {}, {})
    # New rows may all be in one of the regimes that the model knows.
    is_one_regime = np.isscalar(given) and "regimes" in context.learnt
    if isinstance(given, str) and given == "smooth" and given not in context.learnt.get("regimes", ()):
        longest = int(np.diff(labels.starts).max())
        count = context.learnt.get("n_terms", int(np.clip(longest // _ROWS_PER_TERM, 1, _MOST_TERMS)))
        learnt = {"n_terms": count, "span": context.learnt.get("span", context.offset + longest)}
        basis = cosine_basis(context.offset + _positions(labels), learnt["span"], count)
        kind, paths, columns = "smooth", {}, [f"cos{j + 1}" for j in range(count)]
    elif not is_one_regime and (isinstance(given, str) or not hasattr(given, "__len__")):
        raise (ValueError if isinstance(given, str) else TypeError)(f"{_EXPECTED}; got {given!r}")
    else:
        regimes = read_regimes(given, endog, labels)
        present = list(dict.fromkeys(regimes))
        known = list(context.learnt.get("regimes", present))
        if unknown := [repr(one) for one in present if one not in known]:
            raise ValueError(
                f"volatility holds {listing(unknown)}, but the model has variances only for the regimes "
                f"{listing([*map(repr, known)])}; fit a new model for a new regime"
            )
        if "regimes" not in context.learnt and len(known) > max(len(regimes) / _FEWEST_ROWS, 1):
            raise ValueError(
                f"volatility has {len(known)} distinct labels in {len(regimes)} rows. Each label is a regime with "
                'variances of its own; for variances that change gradually, use "smooth"'
            )
        kind, paths, columns, learnt = "regimes", {BASIS: regimes}, known[1:], {"regimes": known}
        basis = 1.0 * (regimes[:, None] == np.array(columns, dtype=object))
    index = parameters.free([[f"volatility.{column}.{name}" for name in labels.names] for column in columns]).index
    return VolatilityChoice(kind, index.reshape(-1, len(labels.names)), {BASIS: basis}, paths, learnt)


def _positions(labels: Labels) -> np.ndarray:
    """Return each stacked row's position in its panel."""
    return np.concatenate([np.arange(len(time)) for time in labels.times])


def driving_covs(spec: Specification, params: np.ndarray) -> np.ndarray:
    """Return the covariance of the shocks in each stacked row."""
    (nobs, n), volatility = spec.dataset.y.shape, spec.volatility
    cov = spec.structure.system(params).state_cov[:n, :n]
    if volatility is None:
        return np.broadcast_to(cov, (nobs, n, n))
    return cov * volatility.factors(params, spec.dataset.varying[BASIS])


def driving_cov(spec: Specification, params: np.ndarray, row: int | None = None) -> np.ndarray:
    """Return the covariance of the shocks in one stacked row, or else its mean over the rows."""
    n = spec.dataset.y.shape[1]
    cov = spec.structure.system(params).state_cov[:n, :n].copy()
    if spec.volatility is None:
        return cov
    scales = spec.volatility.scales(params, spec.dataset.varying[BASIS][slice(None) if row is None else [row]])
    return cov * (scales.T @ scales) / len(scales)


class VolatilityResults:
    """The base of results that may have a volatility."""

    _spec: Specification
    params: np.ndarray

    @property
    def volatility(self) -> Any:
        """The standard deviation of each channel's driving noise in each row, labelled like `endog`."""
        return self._spec.labels.wrap(np.sqrt(np.diagonal(driving_covs(self._spec, self.params), axis1=1, axis2=2)))

    def _volatility_rows(self) -> list[tuple[str, str]]:
        """Return the row for the head of a summary."""
        spec = self._spec
        if spec.volatility is None:
            return []
        return [("Volatility:", spec.options["volatility"] or f"{len(spec.volatility.index) + 1} regimes")]


def variance_notes(spec: Specification, errors: np.ndarray, least_ratio: float, harm: str) -> list[Note]:
    """Return the doubt if the variance is held constant, but that of the standardized `errors` clearly changes.

    The test is Levene's, on the absolute errors in equal stretches of the panels. On long data any change is
    significant, so their sizes must also differ by `least_ratio`. `harm` says what follows.
    """
    positions, found = _positions(spec.labels), []
    stretches = positions * _STRETCHES // (positions.max() + 1)
    for name, own in zip(spec.labels.names, errors.T, strict=True) if spec.volatility is None else ():
        groups = [np.abs(own[(stretches == one) & ~np.isnan(own)]) for one in range(_STRETCHES)]
        groups = [group for group in groups if len(group) >= 10]
        sizes = [group.mean() for group in groups]
        is_large = len(groups) > 1 and max(sizes) > least_ratio * min(sizes) > 0
        if is_large and stats.f_oneway(*groups).pvalue * errors.shape[1] < _CLEAR_LEVEL:
            found.append((max(sizes) / min(sizes), name))
    text = (
        f"The variance of the forecast errors changes with time in {listing([name for _, name in found])}: their size "
        f"differs up to {max(found, default=(1,))[0]:.1f}-fold between stretches. The model holds it constant, so "
        f'{harm}. Fit with volatility="smooth", or with a label for the regime of each row.'
    )
    return [Note(text, "EstimationWarning")] * bool(found)
