"""Principal components of wide data, and the starting values that they give."""

from functools import partial

import numpy as np
from scipy import linalg

from statespace_em.models.penalized_lds.channels import WideData, spans
from statespace_em.models.penalized_lds.parameters import NOISE_FLOOR, Shape, WideParams, rotate
from statespace_em.models.penalized_lds.threads import add_blocks, each_block
from statespace_em.numerics.linalg import solve_normal

# Up to this many rows or channels, whichever are fewer, the decomposition is exact.
EXACT_UP_TO = 3000
# Beyond that, the number of eigenvalues in a scree.
SCREE_LENGTH = 200
# An eigenvalue of a Gram matrix below this share of the largest is rounding.
_RANK_TOLERANCE = 1e-12
# The first elbow may only part a dominant component from the rest, so the next two are shown too.
_ELBOWS = 3


def _leading(gram: np.ndarray, count: int, vectors: bool) -> tuple[np.ndarray, np.ndarray]:
    if not vectors:
        return np.maximum(np.linalg.eigvalsh(gram)[::-1][:count], 0.0), np.empty((len(gram), 0))
    values, axes = linalg.eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1), overwrite_a=True)
    return np.maximum(values[::-1], 0.0), axes[:, ::-1]


def _components(wide: WideData, count: int, weights: np.ndarray | None, vectors: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading squared singular values of the weighted channels, and their courses over time."""
    n, p = wide.n_rows, wide.n_channels

    def weighted(span: slice, rows: slice | None = None) -> np.ndarray:
        block = wide.read(span, rows)
        return block if weights is None else np.multiply(block, weights[span], out=block)

    def outer(span: slice, basis: np.ndarray | None = None) -> np.ndarray:
        block = weighted(span)
        return block @ (block.T if basis is None else block.T @ basis)

    def inner(rows: slice) -> np.ndarray:
        block = weighted(every, rows)
        return block.T @ block

    if min(n, p) > EXACT_UP_TO:
        # Subspace iteration (Halko, Martinsson and Tropp 2011). Its draw lies in time, so the order of the
        # channels does not matter.
        image = np.random.default_rng(0).standard_normal((n, min(count + 20, n, p)))
        for _ in range(6):
            basis = np.linalg.qr(image)[0]
            image = add_blocks(partial(outer, basis=basis), wide.spans, np.zeros_like(image))
        values, axes = _leading(basis.T @ image, count, vectors)
        return values, basis @ axes
    gram, every = np.zeros((min(n, p),) * 2), slice(0, p)
    if n <= p:
        return _leading(add_blocks(outer, wide.spans, gram), count, vectors)
    values, axes = _leading(add_blocks(inner, spans(n, p), gram), count, vectors)
    return values, np.vstack([weighted(every, rows) @ axes for rows in spans(n, p)])


def scree(wide: WideData) -> np.ndarray:
    """Return the variances of the principal components, in the units of the data, with gaps at the baseline."""
    freedom = int(wide.seen_rows.sum()) - wide.u.shape[1]
    count = min(freedom, wide.n_channels)
    if min(wide.n_rows, wide.n_channels) > EXACT_UP_TO:
        count = min(count, SCREE_LENGTH)
    return _components(wide, count, wide.channels.spread, vectors=False)[0] / freedom


def profile_likelihood(values: np.ndarray) -> np.ndarray:
    """Return the profile log-likelihood of a split after each of the first n - 1 falling `values`.

    Those before and after the split are normal with their own means and one variance (Zhu and Ghodsi 2006).
    """
    n = len(values)
    if n < 2:
        return np.empty(0)
    unit = values[0]
    centred, before = (values - values.mean()) / unit, np.arange(1, n)
    total = centred @ centred
    within = total - np.cumsum(centred)[:-1] ** 2 * n / (before * (n - before))
    freedom = max(n - 2, 1)
    variance = np.maximum(within, max(1e-15 * total, 1e-30)) / freedom
    return -0.5 * (n * np.log(2 * np.pi * variance) + freedom) - n * np.log(unit)


def elbows(values: np.ndarray, most: int) -> list[int]:
    """Return the best split of the falling `values`, then that of the values after it, and so on up to `most`."""
    found = [0]
    while len(found) <= _ELBOWS and values[found[-1]] > _RANK_TOLERANCE * values[0]:
        profile = profile_likelihood(values[found[-1] :])[: max(most - found[-1], 0)]
        if not len(profile):
            break
        found.append(found[-1] + 1 + int(profile.argmax()))
    return found[1:]


def first_hides_others(wide: WideData, values: np.ndarray) -> tuple[float, bool]:
    """Return the first component's share of the variance, and whether the second is too large for white noise.

    The limit is three scales above the centre of the law of the largest eigenvalue (Johnstone 2001).
    """
    freedom = int(wide.seen_rows.sum()) - wide.u.shape[1]
    total = wide.squares @ wide.channels.spread**2 / freedom
    roots = np.sqrt([freedom - 1, wide.n_channels - 1])
    limit = roots.sum() ** 2 + 3 * roots.sum() * (1 / roots).sum() ** (1 / 3)
    return float(values[0] / total), bool(values[1] > limit * (total - values[0]) / roots.prod() ** 2)


def _regress(wide: WideData, courses: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Write each channel's coefficients on orthonormal courses into `design`, and return its residual variance."""
    share = wide.counts / wide.seen_rows.sum()
    for span, cross in zip(wide.spans, each_block(lambda s: wide.block(s).T @ courses, wide.spans), strict=True):
        design[span] = cross / share[span, None]
    left = 1 - np.einsum("ja,ja->j", design, design) * share / wide.counts
    # A component can capture a channel whole, and EM is slow to raise a variance from near zero.
    typical = float(np.median(left))
    return np.maximum(left, typical / 100 if typical > 100 * NOISE_FLOOR else 0.02)


def svd_start(wide: WideData, k_states: int) -> WideParams:
    """Take the leading components as states, and fit a VAR[1] to them.

    A first SVD, of the standardised channels, estimates their noise. The second weighs them by it as the
    likelihood does, so that faint states are not lost among the noisiest channels. Neither depends on units.
    """
    values, courses = _components(wide, k_states, None, vectors=True)
    rank = np.count_nonzero(values > _RANK_TOLERANCE * values[0])
    if rank < k_states:
        raise ValueError(
            f"k_states={k_states} is more than the data can carry: their channels are combinations of only "
            f"{rank} series. Use at most k_states={rank}, or remove any level or trend that dwarfs the rest"
        )
    params = Shape(k_states, wide.n_channels, wide.u.shape[1]).zeros()
    noise = _regress(wide, np.linalg.qr(courses)[0], params.design)
    courses = np.linalg.qr(_components(wide, k_states, noise**-0.5, vectors=True)[1])[0]
    params.log_noise[:] = np.log(_regress(wide, courses, params.design))
    later, seen = wide.later_rows, wide.seen_rows
    pairs = later[seen[later] & seen[later - 1]]
    if len(pairs) > k_states:
        now, past = courses[pairs], courses[pairs - 1]
        transition = solve_normal(past.T @ past, past.T @ now).T
        shocks = now - past @ transition.T
    else:
        # Gaps leave too few adjacent rows. Zero would be a stationary point of the likelihood.
        transition, shocks = 0.5 * np.eye(k_states), courses[seen]
    variances, axes = np.linalg.eigh(shocks.T @ shocks / len(shocks))
    # A component that the VAR predicts perfectly still needs some noise to be scaled by.
    size = np.sqrt(np.maximum(variances, 1e-2 / seen.sum()))
    root, whitener = axes * size @ axes.T, axes / size @ axes.T
    params.transition[:] = whitener @ transition @ root
    first = courses[wide.starts[:-1]] @ whitener
    params.first_mean[:] = first.mean(axis=0)
    if len(first) > 1:
        params.initial_root[:] = np.eye(k_states)
    for span in spans(*params.design.shape):
        params.design[span] = params.design[span] @ root
    return params


def rotated(params: WideParams, rng: np.random.Generator) -> np.ndarray:
    """Return the vector of the same model with its states rotated at random."""
    turned = Shape(len(params.transition), *params.trend.shape).view(params.flat.copy())
    rotate(turned, np.linalg.qr(rng.standard_normal(params.transition.shape))[0])
    return turned.flat
