"""The parameters as EM holds them, in standardised units, and as users see them."""

from typing import Any, NamedTuple

import numpy as np

from statespace_em.models.penalized_lds.channels import Channels, spans
from statespace_em.models.penalized_lds.threads import add_blocks

# Least noise variance, as a share of the channel's variance. Without it a duplicated channel has no maximum.
NOISE_FLOOR = 1e-8


class WideParams(NamedTuple):
    """Views of one vector, `flat`. The rows of the last three fields are in units of each channel's spread.

    The first state is ``first_mean + transition @ x0 + w`` with ``x0 ~ N(0, initial_root @ initial_root')``.
    `trend` is added to the channels' baseline.
    """

    flat: np.ndarray
    transition: np.ndarray
    first_mean: np.ndarray
    initial_root: np.ndarray
    design: np.ndarray
    trend: np.ndarray
    log_noise: np.ndarray

    @property
    def noise(self) -> np.ndarray:
        """The noise variances, kept in range when a step has been extrapolated."""
        return np.exp(np.clip(self.log_noise, np.log(NOISE_FLOOR), 300.0))

    @property
    def initial_cov(self) -> np.ndarray:
        """The covariance of x0."""
        return self.initial_root @ self.initial_root.T


class Shape(NamedTuple):
    """Numbers of states, used channels and trend terms."""

    k_states: int
    k_channels: int
    k_trend: int

    @property
    def size(self) -> int:
        """Length of the vector."""
        m, n, k = self
        return m * (2 * m + 1) + n * (m + k + 1)

    def view(self, flat: np.ndarray) -> WideParams:
        """Return the parts of a vector."""
        m, n, k = self
        a, b, c, d, e = m * m, m * m + m, m * (2 * m + 1), self.size - n * (k + 1), self.size - n
        parts = flat[:a].reshape(m, m), flat[a:b], flat[b:c].reshape(m, m), flat[c:d].reshape(n, m)
        return WideParams(flat, *parts, flat[d:e].reshape(n, k), flat[e:])

    def zeros(self) -> WideParams:
        """Return new parameters."""
        return self.view(np.zeros(self.size))


def symmetric_root(cov: np.ndarray) -> np.ndarray:
    """Return the square root of a covariance, which unlike its Cholesky factor turns with the states."""
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T


def design_gram(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return C'C for the rows of `design` times `weights`, multiplied in the type of `design`."""
    unit = weights.max()

    def gram(span: slice) -> np.ndarray:
        rows = design[span] * (weights[span, None] / unit).astype(design.dtype)
        return rows.T @ rows

    return unit**2 * add_blocks(gram, spans(*design.shape), np.zeros((design.shape[1],) * 2))


def penalty(params: WideParams, spread: np.ndarray, l1: float, l2: float) -> float:
    """Return the sum of the two penalties."""
    squares = np.vecdot(params.design, params.design) @ spread**2 if l2 else 0.0
    return float(l1 * np.abs(params.transition).sum() + l2 * squares)


def convert(params: WideParams, source: Channels, target: Channels, places: np.ndarray) -> WideParams:
    """Return the same model under another standardisation. `places` gives each target channel's source channel.

    A channel that the source had set aside starts as pure noise.
    """
    new = Shape(len(params.transition), len(target.used), params.trend.shape[1]).zeros()
    new.transition[:], new.first_mean[:], new.initial_root[:] = params[1:4]
    position = np.full(len(source.level), -1)
    position[source.used] = np.arange(len(source.used))
    theirs = position[places[target.used]]
    shared = np.flatnonzero(theirs >= 0)
    for span in spans(len(shared), len(params.transition)):
        own, old = shared[span], theirs[shared[span]]
        ratio, offset = source.spread[old] / target.spread[own], source.baseline[source.used[old]]
        offset = (offset - target.baseline[target.used[own]]) / target.spread[own, None]
        new.design[own] = params.design[old] * ratio[:, None]
        new.trend[own] = params.trend[old] * ratio[:, None] + offset
        new.log_noise[own] = params.log_noise[old] + 2 * np.log(ratio)
    return new


def rotate(params: WideParams, turn: np.ndarray) -> None:
    """Replace the states x by ``turn' x`` in place, for an orthogonal `turn`."""
    params.transition[:] = turn.T @ params.transition @ turn + 0.0
    params.initial_root[:] = turn.T @ params.initial_root @ turn
    params.first_mean[:] = params.first_mean @ turn
    for span in spans(*params.design.shape):
        params.design[span] = params.design[span] @ turn


def put_in_order(params: WideParams, spread: np.ndarray, free_rotation: bool) -> None:
    """Order the design's columns by falling norm, each with its largest entry positive, in place.

    If the objective does not depend on the rotation of the states, the columns are made orthogonal as well.
    """
    gram = design_gram(params.design, spread)
    if free_rotation:
        rotate(params, np.linalg.eigh(gram)[1][:, ::-1])
    order = np.arange(len(gram)) if free_rotation else np.argsort(-gram.diagonal(), kind="stable")
    high = low = np.zeros(len(gram))
    for span in spans(*params.design.shape):
        rows = params.design[span] * spread[span, None]
        high, low = np.maximum(high, rows.max(axis=0)), np.minimum(low, rows.min(axis=0))
    rotate(params, np.diag(np.where(high >= -low, 1.0, -1.0))[:, order])


def state_names(k_states: int) -> list[str]:
    """Return the labels of the states."""
    return [f"state{i + 1}" for i in range(k_states)]


def public_names(k_states: int, channels: list[str], terms: list[str], with_cov: bool) -> list[str]:
    """Return the names of the entries of `to_public`."""
    states = state_names(k_states)
    names = [f"transition.{target}.{source}" for target in states for source in states]
    names += [f"design.{channel}.{state}" for channel in channels for state in states]
    names += [f"{term}.{channel}" for channel in channels for term in terms]
    names += [f"obs_var.{channel}" for channel in channels] + [f"first_mean.{state}" for state in states]
    lower = zip(*np.tril_indices(k_states if with_cov else 0), strict=True)
    return names + [f"initial_cov.{states[i]}.{states[j]}" for i, j in lower]


def to_public(params: WideParams, channels: Channels, with_cov: bool) -> np.ndarray:
    """Return the parameters of the used channels in the units of the data, as one vector."""
    spread = channels.spread[:, None]
    trend = channels.baseline[channels.used] + spread * params.trend
    parts = [params.transition, spread * params.design, trend, channels.spread**2 * params.noise, params.first_mean]
    if with_cov:
        parts.append(params.initial_cov[np.tril_indices(len(params.transition))])
    return np.concatenate([part.ravel() for part in parts])


def from_public(values: Any, shape: Shape, channels: Channels, name: str) -> WideParams:
    """Invert `to_public`, or say what is wrong with the argument `name`."""
    m, n, k = shape
    try:
        values = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a vector of numbers, such as results.params") from None
    ends = np.cumsum([m * m, n * m, n * k, n, m])
    if values.shape not in ((ends[-1],), (ends[-1] + m * (m + 1) // 2,)):
        raise ValueError(
            f"{name} has shape {values.shape}, but {m} states and {n} varying channels take {ends[-1]} values, "
            f"and {m * (m + 1) // 2} more for the initial covariance of panels"
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{name} is not finite at position {np.argmin(np.isfinite(values))}")
    transition, design, trend, noise, first_mean, lower = np.split(values, ends)
    if noise.min() <= 0:
        raise ValueError(f"{name} has a noise variance that is not positive, at position {ends[2] + noise.argmin()}")
    params, spread = shape.zeros(), channels.spread[:, None]
    params.transition[:], params.first_mean[:] = transition.reshape(m, m), first_mean
    np.divide(design.reshape(n, m), spread, out=params.design)
    params.trend[:] = (trend.reshape(n, k) - channels.baseline[channels.used]) / spread
    params.log_noise[:] = np.log(noise / channels.spread**2)
    if len(lower):
        cov = np.zeros((m, m))
        cov[np.tril_indices(m)] = lower
        if np.linalg.eigvalsh(cov)[0] < -1e-10 * np.abs(cov).max():
            raise ValueError(f"the initial covariance in {name} is not positive semidefinite")
        params.initial_root[:] = symmetric_root(cov)
    return params
