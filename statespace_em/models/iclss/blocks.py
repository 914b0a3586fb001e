"""Sources as diagonal blocks in observer canonical form, and the changes to them that keep the distribution."""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from statespace_em.analysis import arma
from statespace_em.analysis.dynamics import stationary_cov
from statespace_em.engine import System
from statespace_em.models.iclss.subspace import ProjectedStructure
from statespace_em.parameters.structure import Structure


class Source(NamedTuple):
    """An ARMA(p, p - 1) source with shocks of unit variance, and its column of the mixing matrix."""

    ar: np.ndarray
    ma: np.ndarray
    loading: np.ndarray


def block_slices(orders: Sequence[int]) -> list[slice]:
    """Return the states of each source. The first of them is the source itself."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *orders]).tolist())]


def peers(blocks: Sequence[slice]) -> list[tuple[int, int]]:
    """Return the pairs of sources that have one order, and so can change places."""
    orders = [block.stop - block.start for block in blocks]
    return [(i, j) for i, j in combinations(range(len(blocks)), 2) if orders[i] == orders[j]]


def read_source(system: System, block: slice) -> Source:
    """Return the pure invertible source that has the block's spectrum in every channel."""
    shock = arma.pure_shock(system.state_cov[block, block])
    ar = system.transition[block, block.start].copy()
    return Source(ar, shock[1:] / shock[0], system.design[:, block.start] * shock[0])


def write_source(system: System, block: slice, source: Source) -> None:
    """Set a block to a pure source, padded with zero coefficients if its order is lower."""
    shock = np.zeros(block.stop - block.start)
    system.transition[block, block.start] = np.append(source.ar, shock[len(source.ar) :])
    shock[: len(source.ma) + 1] = np.append(1.0, source.ma)
    system.state_cov[block, block], system.design[:, block.start] = np.outer(shock, shock), source.loading


def source_variance(system: System, block: slice) -> float:
    """Return the stationary variance of a block's source, or infinity if it has none."""
    if abs(arma.poles(system.transition[block, block.start])[0]) >= 1 - 1e-12:
        return np.inf
    return float(stationary_cov(system.transition[block, block], system.state_cov[block, block])[0, 0])


def leading_pole(ar: np.ndarray, ma: np.ndarray) -> complex:
    """Return the pole that, with its conjugate, carries most of a source's variance; if unstable, the largest.

    The autocovariance is a sum of one term ``c p^lag`` for each pole p, and c is that pole's part of the variance.
    """
    poles, shock = arma.poles(ar), np.append(1.0, ma)
    if abs(poles[0]) >= 1:
        return poles[0]
    gaps = (poles[:, None] - poles + np.eye(len(poles))) * (1 - np.outer(poles, poles))
    with np.errstate(all="ignore"):
        parts = np.polyval(shock, poles) * np.polyval(shock[::-1], poles) / gaps.prod(axis=1)
    # A repeated pole has no finite part of its own; the largest pole then stands for the source.
    return poles[(parts.real * (1 + (poles.imag != 0))).argmax() if np.isfinite(parts).all() else 0]


def is_controllable(system: System, block: slice) -> bool:
    """Return whether the block's noise reaches each of its modes, by the eigenvector test."""
    # The left eigenvectors of the observer form hold falling powers of the poles.
    left, cov = np.vander(arma.poles(system.transition[block, block.start])), system.state_cov[block, block]
    reached = np.einsum("ki,ij,kj->k", left, cov, left.conj()).real
    return bool((reached > 1e-13 * cov.trace() * np.sum(np.abs(left) ** 2, axis=1)).all())


def _copy(system: System) -> System:
    return System(*(matrix.copy() for matrix in system))


def _with_noise(system: System, block: slice, cov: np.ndarray) -> System:
    """Replace a block's noise, and move its scale into the design so that the first variance is 1."""
    out = _copy(system)
    out.state_cov[block, block] = cov / cov[0, 0]
    out.design[:, block] *= np.sqrt(cov[0, 0])
    return out


def purified(system: System, block: slice) -> System:
    """Make a block pure and invertible. Under a stationary initial state the likelihood stays as it is."""
    shock = arma.pure_shock(system.state_cov[block, block])
    return _with_noise(system, block, np.outer(shock, shock))


def spread(system: System, block: slice) -> System:
    """Give a block noise of full rank, so that EM can move it. The likelihood stays as in `purified`."""
    return _with_noise(system, block, arma.full_rank_noise(arma.pure_shock(system.state_cov[block, block])))


def flipped(system: System, block: slice) -> System:
    """Change the sign of a source."""
    out, signs = _copy(system), np.ones(len(system.state_cov))
    signs[block] = -1
    out.design[:] *= signs
    out.initial_mean[:] *= signs[:, None]
    out.initial_cov[:] *= np.outer(signs, signs)
    return out


def swapped(system: System, first: slice, second: slice) -> System:
    """Exchange two sources of one order."""
    states = np.arange(len(system.state_cov))
    states[first], states[second] = np.r_[second], np.r_[first]
    out, square = _copy(system), np.ix_(states, states)
    out.transition[:], out.state_cov[:] = system.transition[square], system.state_cov[square]
    out.design[:], out.initial_mean[:] = system.design[:, states], system.initial_mean[states]
    out.initial_cov[:] = system.initial_cov[square]
    return out


def _obeys(system: System, structure: Structure) -> bool:
    """Return whether the sources are as `structure` allows. What a projection adds to them holds only to rounding."""
    kept = structure.kept if isinstance(structure, ProjectedStructure) else slice(None)
    pair = structure.system(structure.nearest(system)), system
    first, second = (one._replace(obs_coef=one.obs_coef[kept], obs_cov=np.empty(0)).pack() for one in pair)
    return np.allclose(first, second, rtol=1e-12, atol=0)


def invertible(system: System, blocks: Sequence[slice], structure: Structure) -> System:
    """Make each block pure and invertible, unless that would change a value that `structure` fixes."""
    for block in blocks:
        changed = purified(system, block)
        system = changed if _obeys(changed, structure) else system
    return system


def canonical(
    system: System, blocks: Sequence[slice], spreads: np.ndarray, structure: Structure, mirror: bool = True
) -> System:
    """Return the representative of the systems that differ only in MA roots, signs and the order of the sources.

    If `mirror`, blocks become pure and invertible. With the channels measured in `spreads`, each source's largest
    loading becomes positive, and sources of one order are sorted by the variance they explain, largest first. A
    change is left out if it would alter a value that `structure` fixes.
    """
    system = invertible(system, blocks, structure) if mirror else system
    for block in blocks:
        loading = system.design[:, block.start] / spreads
        if loading[np.abs(loading).argmax()] < 0 and _obeys(changed := flipped(system, block), structure):
            system = changed
    power = [float(np.sum((system.design[:, b.start] / spreads) ** 2)) * source_variance(system, b) for b in blocks]
    for i, j in peers(blocks):
        if power[j] > power[i] and _obeys(changed := swapped(system, blocks[i], blocks[j]), structure):
            system, power[i], power[j] = changed, power[j], power[i]
    return system
