"""Matrix patterns: from a word or a nested list to fixed values and named parameters."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from statespace_em.data.observations import TRENDS, Observations
from statespace_em.numerics.linalg import is_semidefinite, unit_diagonal
from statespace_em.parameters import expressions
from statespace_em.parameters.structure import Terms, Ties

MATRIX_WORDS = ("full", "diagonal", "identity", "zero")
COVARIANCE_WORDS = (*MATRIX_WORDS, "scalar", "equal")
# In a pattern's index, sums are numbered from here until `Parameters.ties` resolves them.
_SUMS = 1 << 40


class Pattern(NamedTuple):
    """Each entry's parameter, -1 where fixed; the fixed values; and their path if they vary with time."""

    index: np.ndarray  # type: ignore[assignment]
    base: np.ndarray
    varying: np.ndarray | list[np.ndarray] | None = None

    @property
    def support(self) -> np.ndarray:
        """Which entries are not fixed at zero."""
        return (self.index >= 0) | (self.base != 0)

    @property
    def is_zero(self) -> bool:
        """Whether every entry is fixed at zero."""
        return not self.support.any()


def fixed_pattern(values: np.ndarray) -> Pattern:
    """Return a pattern without parameters."""
    return Pattern(np.full(values.shape, -1), np.array(values, dtype=float))


def side_by_side(*patterns: Pattern) -> Pattern:
    """Join patterns with equal numbers of rows."""
    return Pattern(np.hstack([p.index for p in patterns]), np.hstack([p.base for p in patterns]))


def padded(pattern: Pattern, size: int) -> Pattern:
    """Return a square pattern of `size` with `pattern` in its top left corner and zeros elsewhere."""
    out = fixed_pattern(np.zeros((size, size)))
    corner = tuple(slice(extent) for extent in pattern.index.shape)
    out.index[corner], out.base[corner] = pattern.index, pattern.base
    return out


class Parameters:
    """Collects a model's parameters in the order in which its patterns are read."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._labels: dict[str, int] = {}
        self._sums: list[dict[int, float]] = []

    @property
    def names(self) -> list[str]:
        """The names so far."""
        return list(self._numbers)

    def new(self, name: str) -> int:
        """Add a parameter of its own. A name that is taken gets a prime, so nothing is tied by accident."""
        while name in self._numbers:
            name += "'"
        return self._numbers.setdefault(name, len(self._numbers))

    def labelled(self, label: str) -> int:
        """Return the parameter that the user calls `label`, in whichever matrix."""
        if label not in self._labels:
            self._labels[label] = self.new(label)
        return self._labels[label]

    @property
    def lookalikes(self) -> list[str]:
        """The user's names that look like arithmetic."""
        return [label for label in self._labels if expressions.looks_like_arithmetic(label, self._labels)]

    def _entry(self, terms: expressions.Sum) -> tuple[int, float]:
        """Return the index and the base of a sum. Equal sums get one index."""
        weights = {self.labelled(name) if name else -1: weight for name, weight in terms.items()}
        if set(weights) <= {-1}:
            return -1, weights.get(-1, 0.0)
        if list(weights.values()) == [1]:
            return next(iter(weights)), 0.0
        if weights not in self._sums:
            self._sums.append(weights)
        return _SUMS + self._sums.index(weights), weights.get(-1, 0.0)

    def ties(self, base: np.ndarray, index: np.ndarray) -> Ties:
        """Return the map from the parameters to the entries of flattened patterns."""
        sums = [(place, self._sums[index[place] - _SUMS]) for place in np.flatnonzero(index >= _SUMS)]
        terms = [(place, owner, weight) for place, own in sums for owner, weight in own.items() if owner >= 0]
        return Ties(base, index, len(self._numbers), Terms(*map(np.array, zip(*terms, strict=True))))

    def free(self, names: Sequence[Sequence[str]]) -> Pattern:
        """Return a matrix with a parameter of its own in each entry."""
        index = np.array([[self.new(name) for name in row] for row in names], dtype=int)
        return Pattern(index, np.zeros(index.shape))

    def matrix(
        self, spec: Any, argument: str, rows: Sequence[str], columns: Sequence[str], words: Sequence[str] = MATRIX_WORDS
    ) -> Pattern:
        """Read the pattern of a coefficient matrix, whose parameters are named ``argument.row.column``."""
        shape = (len(rows), len(columns))
        if not isinstance(spec, str):
            return self._listed(spec, argument, shape)
        _check_word(spec, argument, words)
        pattern = fixed_pattern(np.eye(*shape) * (spec == "identity"))
        free = {"full": np.ones(shape), "diagonal": np.eye(*shape), "lower": np.tri(*shape)}.get(spec, np.zeros(shape))
        for i, j in zip(*np.nonzero(free), strict=True):
            pattern.index[i, j] = self.new(f"{argument}.{rows[i]}.{columns[j]}")
        return pattern

    def vector(self, spec: Any, argument: str, rows: Sequence[str]) -> Pattern:
        """Read the pattern of an intercept, as a column."""
        if not isinstance(spec, str):
            pattern = self._listed(spec, argument, (len(rows),))
            return Pattern(pattern.index[:, None], pattern.base[:, None], pattern.varying)
        _check_word(spec, argument, ("full", "equal", "zero"))
        if spec == "full":
            return self.free([[f"{argument}.{row}"] for row in rows])
        return Pattern(np.full((len(rows), 1), self.new(argument) if spec == "equal" else -1), np.zeros((len(rows), 1)))

    def covariance(self, spec: Any, argument: str, rows: Sequence[str]) -> Pattern:
        """Read the pattern of the covariance ``<stem>_cov``, whose variances are named ``<stem>_var``."""
        size, variance = len(rows), argument.removesuffix("cov") + "var"
        if not isinstance(spec, str):
            return _checked_covariance(self._listed(spec, argument, (size, size)), argument)
        _check_word(spec, argument, COVARIANCE_WORDS)
        pattern = fixed_pattern(np.eye(size) * (spec == "identity"))
        if spec in ("scalar", "equal"):
            own = self.new(variance)
            pattern.index[:] = self.new(argument) if spec == "equal" and size > 1 else -1
            np.fill_diagonal(pattern.index, own)
        for i, row in enumerate(rows if spec in ("full", "diagonal") else ()):
            for j in range(i if spec == "full" else 0):
                pattern.index[i, j] = pattern.index[j, i] = self.new(f"{argument}.{rows[j]}.{row}")
            pattern.index[i, i] = self.new(f"{variance}.{row}")
        return pattern

    def _listed(self, spec: Any, argument: str, shape: tuple[int, ...]) -> Pattern:
        if is_time_varying(spec, shape):
            panels = [np.array(part, dtype=float) for part in spec] if np.ndim(spec[0]) > len(shape) else None
            varying = panels or np.array(spec, dtype=float)
            values = np.concatenate(panels) if panels else np.asarray(varying)
            return fixed_pattern(np.nanmean(values, axis=0))._replace(varying=varying)
        entries = np.array(spec, dtype=object)
        if entries.shape != shape and not (
            entries.size == np.prod(shape) and np.squeeze(entries).ndim <= 1 >= np.sum(np.array(shape) > 1)
        ):
            hint = ". For a diagonal, give the whole matrix, as np.diag does for numbers"
            raise ValueError(
                f"{argument} must be a word, have shape {shape}, or be numeric with time as a further first axis; "
                f"it has shape {entries.shape}{hint * (entries.shape * 2 == shape)}"
            )
        pattern = fixed_pattern(np.zeros(shape))
        for place, entry in np.ndenumerate(entries.reshape(shape)):
            if isinstance(entry, str) and not _is_number(entry):
                try:
                    terms = expressions.parse(entry) if expressions.is_arithmetic(entry) else {str(entry) or " ": 1.0}
                except ValueError as error:
                    raise ValueError(
                        f"{argument} holds {entry!r} at {list(place)}, which reads as arithmetic, but {error}. An "
                        'entry is a number, a name, or a linear form such as "1 - a" or "a + 0.5*b"'
                    ) from None
                pattern.index[place], pattern.base[place] = self._entry(terms)
            elif isinstance(entry, Real | str | np.bool_) and np.isfinite(float(entry)):
                pattern.base[place] = float(entry)
            else:
                raise ValueError(
                    f"{argument} holds {entry!r} at {list(place)}; an entry is a finite number (fixed) or a name (free)"
                )
        return pattern


def regression_pattern(parameters: Parameters, observations: Observations, trend: str) -> tuple[Pattern, list[str]]:
    """Return free coefficients of the trend and `exog` in each channel, and the names of those inputs."""
    inputs = TRENDS[trend] + [str(name) for name in observations.exog_columns]
    stems = TRENDS[trend] + [f"beta.{name}" for name in observations.exog_columns]
    names = observations.labels.names
    index = parameters.free([[f"{stem}.{name}" for name in names] for stem in stems]).index
    return Pattern(index.reshape(len(stems), len(names)).T, np.zeros((len(names), len(stems)))), inputs


def var_patterns(
    parameters: Parameters, coefs: Pattern, regression: Pattern, state_cov: Any, obs_cov: Any, names: list[str]
) -> tuple[Pattern, Pattern, Pattern, Pattern]:
    """Return the companion form of an autoregression with `coefs` side by side, and read its two noises."""
    driving = parameters.covariance(state_cov, "state_cov", names)
    noise = parameters.covariance(obs_cov, "obs_cov", names)
    if driving.varying is not None or noise.varying is not None:
        raise ValueError("state_cov and obs_cov of this model are constant; LinearStateSpace lets them vary")
    if driving.is_zero:
        raise ValueError("state_cov cannot be zero: without driving noise there is no autoregression to estimate")
    (n, m), k = coefs.index.shape, regression.index.shape[1]
    transition = padded(coefs, m)
    transition.base[:] = np.eye(m, k=-n)
    state_coef = side_by_side(transition, fixed_pattern(np.zeros((m, k))))
    return state_coef, side_by_side(fixed_pattern(np.eye(n, m)), regression), padded(driving, m), noise


def lag_names(names: list[str], order: int) -> list[str]:
    """Return the names of the states of a companion form."""
    return names + [f"L{lag}.{name}" for lag in range(1, order) for name in names]


def is_time_varying(spec: Any, shape: tuple[int, ...]) -> bool:
    """Return whether `spec` is numeric with time as a first axis before `shape`, or a list of such panels."""
    try:
        first = np.asarray(spec[0])
        values = first if first.ndim > len(shape) and isinstance(spec, list | np.ndarray) else np.asarray(spec)
    except (TypeError, ValueError, IndexError, KeyError):
        values = np.asarray(spec) if hasattr(spec, "columns") else np.empty(0)
    return values.dtype.kind in "fiub" and values.shape[1:] == shape and values.ndim == len(shape) + 1


def _is_number(text: str) -> bool:
    """Whether a string is a number, as numpy makes of the numbers in a list that also holds names."""
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _check_word(word: str, argument: str, words: Sequence[str]) -> None:
    if word not in words:
        raise ValueError(f"{argument} must be one of {', '.join(map(repr, words))} or a nested list, not {word!r}")


def check_covariances(values: np.ndarray, argument: str) -> None:
    """Refuse a matrix, or a stack of them, that is not symmetric and positive semidefinite."""
    if not np.allclose(unit_diagonal(values), unit_diagonal(values).mT, rtol=0, atol=1e-9):
        raise ValueError(f"{argument} must be symmetric")
    if not is_semidefinite(values):
        raise ValueError(f"{argument} must be positive semidefinite, with no negative variance")


def read_moments(
    given: Any, shape: tuple[int, ...], argument: str, expected: str, unknown: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return a user's (mean, cov), flat. The mean broadcasts to `shape`, and so may variances in place of `cov`."""
    size = int(np.prod(shape))
    try:
        mean, cov = (np.array(part, dtype=float) for part in given)
        mean = np.broadcast_to(mean.ravel() if len(shape) == 1 else mean, shape).ravel()
        is_whole = cov.shape == (size, size) or cov.ndim > len(shape) == 1
        cov = cov.reshape(size, size) if is_whole else np.diag(np.broadcast_to(cov, shape).ravel())
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be {expected}") from error
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise ValueError(f"{argument} is not finite; for an unknown initial state {unknown}")
    check_covariances(cov, f"the covariance of {argument}")
    return mean, (cov + cov.T) / 2


def _checked_covariance(pattern: Pattern, argument: str) -> Pattern:
    index, base = pattern.index, pattern.base
    if not np.array_equal(index, index.T):
        raise ValueError(f"{argument} must be symmetric: give entries (i, j) and (j, i) the same name")
    if not np.allclose(base, base.T, rtol=1e-9, atol=0):
        raise ValueError(f"{argument} must be symmetric")
    known = np.flatnonzero(index.max(axis=1) < 0)
    if len(known):
        check_covariances(base[np.ix_(known, known)], argument)
    for i in np.flatnonzero((np.diag(index) < 0) & (np.diag(base) <= 0)):
        if base[i, i] < 0 or index[i].max() >= 0 or base[i].any():
            raise ValueError(
                f"{argument} fixes variance {i} at {base[i, i]:g}, so it cannot be positive semidefinite unless that "
                "variance and its covariances are all 0"
            )
    return pattern._replace(base=(base + base.T) / 2)
