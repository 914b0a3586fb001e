"""Starting values for a mixture of ARMA sources, from autocovariances."""

from collections.abc import Iterator, Sequence
from itertools import combinations, count
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from statespace_em.analysis import arma
from statespace_em.analysis.autocovariance import block_matrix, block_toeplitz, definite, noise_room, spectral_floor
from statespace_em.models.iclss.blocks import Source

# No start has a pole or a zero further out than this.
_RADIUS = 0.995


class MixtureStart(NamedTuple):
    """The sources, whose orders may be lower than their blocks', and the noise variances."""

    sources: list[Source]
    obs_var: np.ndarray


class _Mode(NamedTuple):
    """A real pole or a conjugate pair, the variance that it carries and its direction among the channels."""

    poles: np.ndarray
    power: float
    direction: np.ndarray


def lags_needed(orders: Sequence[int], longest_panel: int) -> int:
    """Return how many autocovariances, from lag 0, the starts use."""
    return max(min(max(48, 6 * max(orders)), longest_panel // 6), 2 * max(orders) + 4)


def default_count(orders: Sequence[int], k_endog: int) -> int:
    """Return how many starts to try: one round, or more where sources must be matched to orders or share channels."""
    if len(orders) > k_endog:
        return 6
    return 3 if len(set(orders)) == 1 else 3 * min(len(orders), 3)


def _inside(roots: np.ndarray, radius: float = _RADIUS) -> np.ndarray:
    roots = arma.reflect(roots)
    return roots * radius / np.maximum(np.abs(roots), radius)


def joint_diagonalizer(matrices: np.ndarray) -> np.ndarray:
    """Return the rotation V that makes ``V' M V`` most nearly diagonal for all of a stack of symmetric M."""
    matrices, rotation = matrices.copy(), np.eye(matrices.shape[1])
    for _ in range(30):
        largest = 0.0
        for i, j in combinations(range(len(rotation)), 2):
            gap, cross = matrices[:, i, i] - matrices[:, j, j], 2 * matrices[:, i, j]
            angle = np.arctan2(2 * gap @ cross, gap @ gap - cross @ cross) / 4
            turn, pair = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]), [i, j]
            matrices[:, :, pair] = matrices[:, :, pair] @ turn
            matrices[:, pair] = turn.T @ matrices[:, pair]
            rotation[:, pair] = rotation[:, pair] @ turn
            largest = max(largest, abs(angle))
        if largest < 1e-6:
            break
    return rotation


def fit_arma(autocov: np.ndarray, order: int, direction: np.ndarray, long_order: int) -> Source:
    """Regress a series on its lags and on the shocks of an autoregression of `long_order`, in moments.

    If `long_order` is `order`, this is the Yule-Walker autoregression.
    """
    moments = linalg.toeplitz(autocov[: long_order + 1])
    moments += (max(-1.1 * np.linalg.eigvalsh(moments)[0], 0) + 1e-8 * abs(autocov[0]) + 1e-12) * np.eye(len(moments))
    whitener = np.linalg.solve(moments, np.eye(len(moments))[0])
    variance, ar, ma = 1 / whitener[0], -whitener[1:] / whitener[0], np.zeros(order - 1)
    if long_order > order:
        response = signal.lfilter([variance], whitener * variance, np.eye(order)[0])
        cross = np.triu(linalg.toeplitz(response))[:, :-1]
        gram = np.block([[moments[:order, :order], cross], [cross.T, variance * np.eye(order - 1)]])
        coefs = np.linalg.solve(
            gram + 1e-6 * variance * np.eye(len(gram)), np.r_[moments[0, 1 : order + 1], response[1:]]
        )
        ar, ma = coefs[:order], coefs[order:]
    ar, ma = -arma.from_roots(_inside(arma.poles(ar))), arma.from_roots(_inside(arma.zeros(ma), 0.95))
    return Source(ar, ma, direction * np.sqrt(variance))


def sobi(autocov: np.ndarray, k: int, obs_var: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Second-order blind identification: return a mixing matrix and each source's autocovariances, strongest first."""
    clean = (autocov + autocov.mT) / 2
    clean[0] -= np.diag(obs_var)
    noise = np.sqrt(obs_var + 1e-4)
    values, vectors = np.linalg.eigh(clean[0] / np.outer(noise, noise))
    size, vectors = np.sqrt(np.maximum(values[-k:], 1e-10 * values[-1])), vectors[:, -k:]
    whitener = vectors / size / noise[:, None]
    white = whitener.T @ clean @ whitener
    rotation = joint_diagonalizer(white[1:])
    mixing = (noise[:, None] * vectors * size) @ rotation
    ranks = np.argsort(-np.sum(mixing**2, axis=0))
    return mixing[:, ranks], np.einsum("ij,tik,kj->jt", rotation, white, rotation)[ranks]


def find_modes(autocov: np.ndarray, k_states: int, horizon: int) -> list[_Mode]:
    """Return the modes, strongest first, of a VAR(`horizon`) reduced to `k_states` by canonical correlations.

    Only autocovariances beyond lag 0 decide the poles, so white noise does not bias them.
    """
    n, steps = autocov.shape[1], np.arange(horizon)
    past, future = (np.linalg.inv(np.linalg.cholesky(block_toeplitz(own, horizon))) for own in (autocov, autocov.mT))
    hankel, shifted = (block_matrix(autocov, steps + steps[:, None] + lag) for lag in (1, 2))
    left, values, right = np.linalg.svd(future @ hankel @ past.T)
    size = np.sqrt(values[:k_states] + 1e-12)
    left, right = future.T @ left[:, :k_states] / size, past.T @ right[:k_states].T / size
    poles, vectors = np.linalg.eig(left.T @ shifted @ right)
    shapes, gains = hankel[:n] @ right @ vectors, np.linalg.pinv(vectors) @ left.T @ hankel[:, :n]
    modes = []
    for pole, shape, gain in zip(_inside(poles), shapes.T, gains, strict=True):
        if pole.imag >= 0:
            direction = np.linalg.svd(np.column_stack([shape.real, shape.imag]), full_matrices=False)[0][:, 0]
            own = np.array([pole, pole.conjugate()] if pole.imag else [pole])
            modes.append(_Mode(own, len(own) * float(np.linalg.norm(shape) * np.linalg.norm(gain)), direction))
    return sorted(modes, key=lambda mode: -mode.power)


def group_modes(modes: list[_Mode], orders: Sequence[int], doubt: float, rng: np.random.Generator) -> list[np.ndarray]:
    """Share out the poles among the sources, keeping modes of like direction together, up to random `doubt`."""
    left, groups = list(modes), []
    for number, order in enumerate(orders):
        seed = left.pop(0) if left else _Mode(rng.uniform(-0.9, 0.9, 1), 0.0, np.zeros(1))
        own = seed.poles if len(seed.poles) <= order else seed.poles[:1].real
        left.sort(key=lambda mode: doubt * rng.standard_normal() - abs(mode.direction @ seed.direction))
        spare, kept = len(left) - (len(orders) - number - 1), []
        for mode in left:
            if spare > 0 and len(own) + len(mode.poles) <= order:
                own, spare = np.append(own, mode.poles), spare - 1
            else:
                kept.append(mode)
        left = sorted(kept, key=lambda mode: -mode.power)
        groups.append(own)
    return groups


def with_loadings(autocov: np.ndarray, groups: Sequence[np.ndarray], obs_var: np.ndarray) -> list[Source]:
    """Return autoregressions with these poles, and the loadings that match the channels' spectra best.

    The regression of the smoothed spectral matrices on the sources' spectra weighs errors relative to the power.
    """
    ars, n, size = [-arma.from_roots(poles) for poles in groups], len(obs_var), 4 * len(autocov)
    window = signal.windows.parzen(2 * len(autocov) - 1)[len(autocov) - 1 :]
    window[0] /= 2
    fine = np.array([arma.spectrum(ar, np.empty(0), np.fft.rfftfreq(16 * size)) for ar in ars])
    shapes = 2 * np.fft.rfft(np.fft.irfft(fine)[:, : len(window)] * window, size).real
    density = np.fft.rfft(autocov * window[:, None, None], size, axis=0).real
    density = density + density.mT
    weights = 1 / np.maximum(np.trace(density, axis1=1, axis2=2), 1e-8)
    target = (density - np.diag(obs_var)).reshape(-1, n * n) * weights[:, None]
    products = np.linalg.lstsq((shapes * weights).T, target, rcond=None)[0].reshape(-1, n, n)
    values, vectors = np.linalg.eigh(products)
    least = 0.05 / (shapes * weights).max(axis=1)
    loadings = vectors[:, :, -1] * np.sqrt(np.maximum(values[:, -1], least))[:, None]
    return [Source(ar, np.zeros(len(ar) - 1), loading) for ar, loading in zip(ars, loadings, strict=True)]


def _random_poles(order: int, rng: np.random.Generator) -> np.ndarray:
    pairs = rng.binomial(order // 2, 0.7)
    upper = rng.uniform(0.5, 0.95, pairs) * np.exp(1j * np.pi * rng.uniform(0, 1, pairs) ** 1.5)
    return np.r_[upper, upper.conj(), rng.uniform(-0.7, 0.95, order - 2 * pairs)]


def data_driven_starts(
    autocov: np.ndarray, orders: Sequence[int], rng: np.random.Generator, is_large: bool = False
) -> Iterator[MixtureStart]:
    """Yield stationary starts without end, in rounds of several kinds. Later rounds are more and more random.

    A large model does without the modes if it can: many sources come out of them nearly alike, and slow the filter.
    """
    scale = np.sqrt(autocov[0].diagonal())
    autocov, n, k = autocov / np.outer(scale, scale), len(scale), len(orders)
    longest = len(autocov) // 2 - 1
    horizon = min(longest, max(12, 3 * max(orders), 2 * sum(orders) // n))
    autocov = definite(autocov, horizon + 1)
    floor = spectral_floor(autocov)
    ceiling = np.minimum(floor, noise_room(autocov, floor, horizon + 1))

    def start(sources: list[Source], places: np.ndarray, obs_var: np.ndarray) -> MixtureStart:
        placed = [sources[rank] for rank in np.argsort(places)]
        return MixtureStart([source._replace(loading=source.loading * scale) for source in placed], obs_var * scale**2)

    for number in count():
        # The strongest source goes first to the longest block; with mixed orders the others take turns.
        places = np.roll(np.argsort(-np.array(orders), kind="stable"), number) if number < k else rng.permutation(k)
        own = [orders[place] for place in places]
        obs_var = ceiling * ((0.9, 0.5)[number] if number < 2 else rng.uniform(0.1, 1, n))
        if k <= n:
            mixing, series = sobi(autocov[: max(len(autocov) >> number % 3, horizon + 1)], k, obs_var)
            sources = [fit_arma(*parts, horizon) for parts in zip(series, own, mixing.T, strict=True)]
            yield start(sources, places, obs_var)
        if k > n or not is_large:
            modes = find_modes(autocov, sum(orders) + number % 3, horizon if number % 2 == 0 else max(horizon // 2, 1))
            yield start(with_loadings(autocov, group_modes(modes, own, 0.3 * number, rng), obs_var), places, obs_var)
        if k <= n:
            sources = [fit_arma(*parts, parts[1]) for parts in zip(series, own, mixing.T, strict=True)]
            yield start(sources, places, obs_var)
        if k > n or number >= k:
            yield start(with_loadings(autocov, [_random_poles(order, rng) for order in own], obs_var), places, obs_var)


def paper_poles(orders: Sequence[int]) -> list[np.ndarray]:
    """Return the real poles from which Galka et al. (2020, Section 4.3) start, or a grid where they give none."""
    k = len(orders)
    if k <= 2:
        ranks = [np.r_[1, p + 2 : 2 * p + 1] if j == 0 else np.arange(2, p + 2) for j, p in enumerate(orders)]
        return [own / (2 * len(own) + 1) for own in ranks]
    if tuple(orders) == (2, 2, 2):
        return [np.array([low, 1 - low]) for low in (0.1, 0.2, 0.3)]
    return [(j + 1 + k * np.arange(p)) / (k * p + 1) for j, p in enumerate(orders)]
