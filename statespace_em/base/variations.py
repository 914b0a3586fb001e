"""Starting values that vary a maximum already found: they keep all its roots but one or two.

The maxima of a noisy VAR differ mostly in which sharp resonances they have. The highest has several, which a random
start seldom hits together, but which can be found one after another.
"""

import numpy as np

from statespace_em.analysis.dynamics import companion
from statespace_em.information.whittle import free_lags
from statespace_em.numerics.linalg import semidefinite_cholesky, unit_diagonal
from statespace_em.parameters.structure import Structure

# The moduli of a new root. Old ones are held to the second too, so that a start is stationary.
_BROADEST, _SHARPEST = 0.9, 0.99
# The share of new roots that are a complex pair, where two old ones make room for it.
_PAIRS = 0.75
# The variations that the best maximum should withstand, for each root beyond those of a first-order VAR.
PER_ROOT = 8


def _with_roots(roots: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Return the coefficients of each VAR that has these `roots`, and their `shapes` in the channels as columns."""
    (n, m), roots = shapes.shape[1:], roots[:, None]
    shapes = shapes / np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
    lagged = np.concatenate([shapes * roots**power for power in reversed(range(m // n))], axis=1)
    return (shapes * roots ** (m // n) @ np.linalg.pinv(lagged)).real


def is_noisy_var(structure: Structure) -> bool:
    """Return whether the channels are a VAR with free coefficients, plus noise."""
    lags, base, index = free_lags(structure), structure.layout.unpack(structure.base), structure.patterns
    is_direct = np.array_equal(base.design, np.eye(*base.design.shape)) and index.design.max() < 0
    has_noise = index.obs_cov.max() >= 0 or base.obs_cov.any()
    return bool(lags is not None and len(lags) == len(base.design) and is_direct and has_noise)


def with_other_roots(
    structure: Structure, params: np.ndarray, cov: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `count` variations of `params` as rows. `cov` is the covariance of its forecast errors."""
    found, scale = structure.system(params), np.sqrt(cov.diagonal()) + 1e-150
    n, m = found.design.shape
    units = np.tile(scale, m // n) / scale[:, None]
    old, vectors = np.linalg.eig(companion(found.transition[:n] * units))
    old = old * _SHARPEST / np.maximum(np.abs(old), _SHARPEST)
    roots, shapes = np.tile(old + 0j, (count, 1)), np.tile(vectors[:n] + 0j, (count, 1, 1))
    # Frequencies at the peaks of the errors' periodogram do no better than random ones. A broad root is likelier to go.
    angles, widths = rng.uniform(0, np.pi, count), 1 - np.abs(old)
    amplitudes = rng.standard_normal((count, n, 2)) @ [1, 1j] @ semidefinite_cholesky(unit_diagonal(cov)).T
    replaced, real = rng.choice(m, count, p=widths / widths.sum()), np.flatnonzero(old.imag == 0)
    for own, shape, first, angle, amplitude in zip(roots, shapes, replaced, angles, amplitudes, strict=True):
        # LAPACK lists a conjugate pair together, the upper root first. A real root takes any real one as its partner.
        second = first + int(np.sign(old[first].imag)) if old[first].imag else real[rng.integers(len(real))]
        radius = rng.uniform(_BROADEST, _SHARPEST)
        if first != second and rng.random() < _PAIRS:
            own[[first, second]] = radius * np.exp([1j * angle, -1j * angle])
            shape[:, first], shape[:, second] = amplitude, amplitude.conj()
        else:
            own[second], shape[:, second] = own[second].real, shape[:, second].real
            own[first], shape[:, first] = radius * np.sign(np.cos(angle)), amplitude.real
    flat = np.tile(structure.pack(params), (count, 1))
    state_coef, _, state_cov, obs_cov, *_ = structure.layout.unpack(flat)
    state_coef[:, :n, :m] = _with_roots(roots, shapes) / units
    # A variance at zero would stay there, so all move some way towards a share of the errors'.
    moved = 10 ** rng.uniform(-2.5, 0, (count, 1, 1))
    state_cov[:, :n, :n] += moved * (cov / 2 - state_cov[:, :n, :n])
    obs_cov += moved * (rng.random((count, n, 1)) * np.diag(cov.diagonal()) - obs_cov)
    return structure.mean(flat)
