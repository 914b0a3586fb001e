"""The expected information of pure blocks, from the spectrum ``f = mixing diag(s) mixing' + obs_cov`` (Whittle 1953).

That spectrum is real, and each entry of the matrices moves it by ``c (u v' + v u')``: a number c at each frequency,
and two constant vectors. With ``K(u, v) = u' f^-1 v``, the information per row about two entries is the mean over
frequencies of ``c c' (K(u, u') K(v, v') + K(u, v') K(v, u'))``.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from statespace_em.analysis import arma
from statespace_em.engine import System
from statespace_em.information.whittle import InputPower
from statespace_em.numerics.quadrature import nodes

# Frequencies, before those that sharp peaks need.
_COUNT = 48


def _spectra(system: System, blocks: Sequence[slice], angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return by frequency each source's spectrum, and half its slopes in the source's AR and then MA terms."""
    spectra, slopes = [], []
    for block in blocks:
        powers = np.exp(-1j * np.outer(angles, np.arange(block.stop - block.start + 1)))
        ar = 1 - powers[:, 1:] @ system.transition[block, block.start]
        ma = powers[:, :-1] @ system.state_cov[block.start, block]
        spectra.append(np.abs(ma / ar) ** 2)
        slopes.append((powers[:, 1:] * (spectra[-1] / ar)[:, None]).real)
        slopes.append((powers[:, 1:-1] * (ma.conj() / np.abs(ar) ** 2)[:, None]).real)
    return np.array(spectra).T, np.hstack(slopes)


def _paired(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted sum over frequencies of the outer products of two stacks of matrices."""
    return np.tensordot(first * weights[:, None, None], second, (0, 0))


def spectral_information(
    system: System,
    patterns: System,
    blocks: Sequence[slice],
    maps: tuple[np.ndarray, np.ndarray],
    inputs: InputPower,
    size: int,
    rows: float,
) -> np.ndarray:
    """Return the information per row about the `size` parameters of `patterns`, in a sample of `rows`.

    The two `maps` carry the coefficients and the noise of `patterns` to the channels of `system`.
    """
    firsts, n, k = [block.start for block in blocks], len(system.design), len(blocks)
    poles = np.concatenate([arma.poles(system.transition[block, block.start]) for block in blocks])
    angles, weights = nodes(poles, _COUNT, 1 / rows)
    angles, weights = np.r_[1 / rows, angles], np.r_[0.0, weights]
    (spectra, slopes), mixing = _spectra(system, blocks, angles), system.design[:, firsts]
    inverse = np.linalg.inv((mixing * spectra[:, None]) @ mixing.T + system.obs_cov)
    vectors = np.hstack([maps[0], mixing, maps[1]])
    gram = vectors.T @ inverse @ vectors
    # The loadings are many, and their sums over the frequencies are matrix products.
    channels, cross, sources = gram[:, :n, :n], gram[:, :n, n : n + k], gram[:, n : n + k, n : n + k]
    scaled = cross * spectra[:, None]
    loadings = _paired(channels, sources * spectra[:, None] * spectra[:, :, None], weights).transpose(0, 2, 1, 3)
    loadings = (loadings + _paired(scaled, scaled, weights).transpose(0, 3, 2, 1)).reshape(n * k, n * k)
    owners = n + np.repeat(np.arange(k), [2 * (block.stop - block.start) - 1 for block in blocks])
    i, j = np.nonzero(np.tril(patterns.obs_cov >= 0))
    u, v = np.r_[owners, n + k + i], np.r_[owners, n + k + j]
    factors = np.hstack([slopes, np.tile(np.where(i == j, 0.5, 1.0), (len(angles), 1))])
    others, between = np.zeros((len(u), len(u))), np.zeros((len(u), n, k))
    for weight, one, factor, spectrum in zip(weights, gram, factors, spectra, strict=True):
        left, right = one[u] * (weight * factor[:, None]), one[v]
        others += (left[:, u] * right[:, v] + left[:, v] * right[:, u]) * factor
        for a, b in ((left, right), (right, left)):
            between += a[:, :n, None] * (b[:, n : n + k] * spectrum)[:, None]
    means = np.tensordot(channels, inputs.at(angles), (0, 0)).transpose(0, 2, 1, 3)
    dynamics = [np.r_[patterns.transition[b, b.start], patterns.state_cov[b.start, b][1:]] for b in blocks]
    index = np.concatenate([patterns.design[:, firsts].ravel(), *dynamics, patterns.obs_cov[i, j]])
    corner = between.reshape(len(u), n * k)
    information = _by_parameter(np.block([[loadings, corner.T], [corner, others]]), index, size)
    index = patterns.obs_input.ravel()
    return information + _by_parameter(means.reshape(len(index), len(index)), index, size)


def _by_parameter(information: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    free = np.flatnonzero(index >= 0)
    ties = sparse.csr_array((np.ones(len(free)), (index[free], free)), (size, len(index)))
    return ties @ (ties @ information).T
