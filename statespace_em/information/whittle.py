"""The expected information of a time-invariant model, from its spectrum f (Whittle 1953).

The states are taken as a VAR whose first block the design sees; any model is one of order 1. With B its lag
polynomial, H = B^-1 and X = H Q H*, a step changes the spectrum by a sum of terms l d r + (l d r)*, where d is the
step in one matrix. Whitened by f, the factors l and r are all that is kept. The information per row is the mean over
frequencies of tr(df df) / 2, so its product with a step needs no array of parameters squared.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import fft, linalg

from statespace_em.analysis.autocovariance import block_matrix
from statespace_em.engine import Dataset, System, by_lag, interruptibly
from statespace_em.engine.basis import triangle_of
from statespace_em.information.whittle_product import IN_CACHE, Effect, SpectralProduct, adjoint, sharing_left
from statespace_em.numerics.kronecker import Axes
from statespace_em.numerics.linalg import by_parameter
from statespace_em.numerics.quadrature import nodes
from statespace_em.parameters.structure import Structure
from statespace_em.runtime.progress import stage, tick

# Bytes of a temporary array, where the work can be cut into parts.
_PART = 1 << 25


def block_size(structure: Structure) -> int:
    """Return the number of states in one lag if the transition is a companion matrix, and otherwise all of them."""
    m, size = structure.layout.k_states, structure.active_rows
    base, index = structure.layout.unpack(structure.base), structure.patterns
    if not size or m % size or not np.array_equal(base.transition[size:], np.eye(m - size, m)):
        return m
    beyond = (base.design[:, size:], index.design[:, size:] + 1, index.state_input[size:] + 1)
    return m if any(part.any() for part in beyond) else size


def free_lags(structure: Structure) -> np.ndarray | None:
    """Return the parameters of the transition's first block of rows, if each entry has one of its own."""
    index = structure.patterns.transition[: block_size(structure)]
    return index if index.min() >= 0 and structure.uses[index].max() == 1 else None


def is_var(structure: Structure, system: System) -> bool:
    """Return whether the channels are the first block of states, plus any noise."""
    size = block_size(structure)
    return np.array_equal(system.design[:, :size], np.eye(size)) and structure.patterns.design.max() < 0


def is_free_var(structure: Structure, system: System) -> bool:
    """Return whether `system` is a VAR with all its coefficients free."""
    return is_var(structure, system) and free_lags(structure) is not None


def is_noiseless_var(structure: Structure, system: System) -> bool:
    """Return whether it is such a VAR without observation noise."""
    return not system.obs_cov.any() and is_free_var(structure, system)


class InputPower:
    """The power of the inputs in the observed stretches, at frequency zero and cumulated over the others.

    Cosine transforms give it, since to a Fourier transform the ends of a trend are a jump with power everywhere.
    """

    def __init__(self, data: Dataset) -> None:
        stretches, k = data.runs if data.has_whole_rows else data.panels, data.u.shape[1]
        self._angles = np.unique(np.r_[np.geomspace(0.5 / len(data.u), 1, 100), np.linspace(0, 1, 200)]) * np.pi
        self.at_zero, self._totals = np.zeros((k, k)), np.zeros((len(self._angles), k, k))
        if not np.ptp(data.u, axis=0).any():
            self.at_zero += np.outer(data.u[0], data.u[0])
            return
        for first, length in stretches:
            terms = fft.dct(data.u[first : first + length], norm="ortho", axis=0) / np.sqrt(stretches[:, 1].sum())
            self.at_zero += np.outer(terms[0], terms[0])
            bins = np.searchsorted(self._angles, np.pi * np.arange(1, length) / length)
            for j in range(k):
                np.add.at(self._totals[:, j], bins, terms[1:, j, None] * terms[1:])
        self._totals = self._totals.cumsum(axis=0)

    def at(self, angles: np.ndarray) -> np.ndarray:
        """Return the power nearest to each of `angles`, of which the first stands for zero."""
        edges = np.interp((angles[2:] + angles[1:-1]) / 2, self._angles, np.arange(len(self._angles)))
        below = np.floor(edges).astype(int)
        above = np.minimum(below + 1, len(self._angles) - 1)
        totals = self._totals[below] + (edges - below)[:, None, None] * (self._totals[above] - self._totals[below])
        bands = np.diff(np.concatenate([self._totals[:1], totals, self._totals[-1:]]), axis=0)
        return np.concatenate([self.at_zero[None], bands])


class Whittle:
    """The information about the parameters of `structure`, at the matrices `system`.

    Parameters
    ----------
    structure, system
        The model.
    angles, weights : ndarray
        Frequencies in radians per row, and the number of rows that each stands for.

    Attributes
    ----------
    spectrum, whitener : ndarray
        By frequency, f and the inverse of its Cholesky factor.
    effects : dict
        The `Effect` of each of ``transition``, ``design``, ``state_cov`` and ``obs_cov`` that has parameters.
    poles : ndarray
        Those of the spectrum, which `of_rows` adds.
    linear, linear_information : ndarray
        The parameters of the means, and their information. It is independent of the others', and `of_rows` adds it.
    is_kronecker : bool
        Whether the coefficients' information is the Kronecker product of `row_information` and `column_axes`, as it is
        for a VAR without noise over all frequencies.
    """

    def __init__(self, structure: Structure, system: System, angles: np.ndarray, weights: np.ndarray) -> None:
        self.size, self.weights, size, patterns = structure.size, weights, block_size(structure), structure.patterns
        n, m = system.design.shape
        phases = np.exp(-1j * np.outer(angles, np.arange(1, m // size + 1)))
        response = np.linalg.inv(np.eye(size) - np.tensordot(phases, by_lag(system.transition[:size]), 1))
        transfer = response if is_var(structure, system) else system.design[:, :size] @ response
        driven = (system.state_cov[:size, :size] @ adjoint(transfer).view(float)).view(complex)
        self.spectrum = transfer @ driven + system.obs_cov
        self.spectrum[:, range(n), range(n)] *= 1 + 1e-13
        self.whitener = whitener = np.linalg.inv(np.linalg.cholesky(self.spectrum))
        self._transfer, cross = whitener @ transfer, response @ (driven @ adjoint(whitener))
        once, transfer = np.ones((len(angles), 1)), self._transfer
        every = {
            "transition": Effect(by_lag(patterns.transition[:size]), transfer, cross, phases),
            "design": Effect(patterns.design[None, :, :size], whitener, cross, once),
            "state_cov": Effect(patterns.state_cov[None, :size, :size], transfer, adjoint(transfer) / 2, once),
            "obs_cov": Effect(patterns.obs_cov[None], whitener, adjoint(whitener) / 2, once),
        }
        self.effects = {name: effect for name, effect in every.items() if effect.index.max() >= 0}
        self.linear, self.linear_information = np.empty(0, dtype=int), np.empty((0, 0))
        self.poles: np.ndarray = np.empty(0)
        self.is_kronecker = False

    @classmethod
    def of_rows(
        cls,
        structure: Structure,
        system: System,
        data: Dataset,
        power: InputPower,
        rows: float,
        first: np.ndarray | None,
        count: int,
        zeros: np.ndarray | None = None,
    ) -> "Whittle":
        """Return the information in `rows` complete rows, at all frequencies and with the means.

        Parameters
        ----------
        structure, system
            The model.
        data : Dataset
            The data, for their panels.
        power : InputPower
            That of the data's inputs.
        rows : float
            The number of rows that the information counts.
        first : ndarray or None
            The information about the mean of x[0]; None for a stationary initial state.
        count : int
            Number of frequencies, before those that sharp peaks need.
        zeros : ndarray, optional
            Those of the spectrum, if its troughs may be sharp too.
        """
        size, patterns = block_size(structure), structure.patterns
        poles = interruptibly(np.linalg.eigvals, system.transition)
        roots = poles if zeros is None else np.r_[poles, zeros]
        angles, weights = nodes(roots, max(count, 2 * len(poles) // size), 0.1 / len(data.y))
        # The first node serves the means alone. It lies just off zero, where a unit root has no spectrum.
        angles = np.r_[1e-6 / len(data.y), angles]
        self = cls(structure, system, angles, rows * np.r_[0, weights])
        self.poles, self.is_kronecker = poles, is_noiseless_var(structure, system)

        index = np.vstack([patterns.state_input[:size], patterns.obs_input])
        which, inputs = np.nonzero(index >= 0)
        shifts = np.concatenate([self._transfer, self.whitener], axis=2)[:, :, which]
        information = np.zeros((len(which), len(which)))
        for shift, mass in zip(shifts, rows * power.at(angles), strict=True):
            if mass.any():
                information += ((shift.conj().T @ shift) * mass[np.ix_(inputs, inputs)]).real
        if first is None:
            # A panel's first row is one more observation of the mean, and near a unit root nearly the only one.
            root = np.linalg.cholesky(np.tensordot(weights, self.spectrum[1:].real, 1))
            shift = np.linalg.solve(root, np.linalg.solve(self.whitener[0], shifts[0]).real)
            starts = data.u[data.starts[:-1]][:, inputs]
            information += (shift.T @ shift) * (starts.T @ starts)
        owners = index[which, inputs]
        if first is not None:
            free = np.flatnonzero(patterns.initial_mean[:, 0] >= 0)
            owners = np.r_[owners, patterns.initial_mean[free, 0]]
            information = linalg.block_diag(information, first[np.ix_(free, free)])
        self.linear, self.linear_information = by_parameter(information, owners, owners)[1:]
        return self

    @cached_property
    def product(self) -> SpectralProduct:
        """The product with a step of all the information but that of the means."""
        return SpectralProduct(self.effects, self.weights, self.size, complex)

    def times(self, step: np.ndarray, product: SpectralProduct | None = None) -> np.ndarray:
        """Return the information times `step`, by default with the full precision of `product`."""
        out = (product or self.product).times(step)
        out[self.linear] += self.linear_information @ step[self.linear]
        return out

    @cached_property
    def row_information(self) -> dict[str, np.ndarray]:
        """For each effect, the information per row about a shock to each row of its matrix."""
        out: dict[str, np.ndarray] = {}
        for names in sharing_left(self.effects):
            left = self.effects[names[0]].left * np.sqrt(self.weights / self.weights.sum())[:, None, None]
            rows = np.concatenate([left.real, left.imag]).reshape(-1, left.shape[2])
            out |= dict.fromkeys(names, rows.T @ rows)
        return out

    def column_moments(self, name: str) -> np.ndarray:
        """Return the summed moments of what a matrix's columns multiply, all lags side by side."""
        _, _, right, phases = self.effects[name]
        lags = np.tensordot((phases * phases[:, :1].conj()).T * self.weights, right @ adjoint(right), 1).real
        return block_matrix(lags, np.arange(len(lags))[:, None] - np.arange(len(lags)))

    def column_axes(self, name: str, scale: np.ndarray | None = None) -> Axes:
        """Diagonalise those moments."""
        _, _, right, phases = self.effects[name]
        order, size, axes = phases.shape[1], right.shape[1], Axes.of(self.column_moments(name), scale)
        if axes.values[0] > 1e-11 * axes.values[-1]:
            return axes
        # The moments have lost their smallest eigenvalues to rounding; their root has not.
        weighted, step = phases * np.sqrt(self.weights[:, None]), max(_PART // (16 * right[0].size * order), 1)
        parts = (slice(first, first + step) for first in range(0, len(right), step))
        terms = (weighted[part, None, :, None] * right[part].swapaxes(1, 2)[:, :, None, :] for part in parts)
        blocks = (np.vstack([one.real, one.imag]).reshape(-1, order * size) / axes.scale for one in terms)
        _, roots, vectors = interruptibly(np.linalg.svd, triangle_of(blocks, order * size))
        return Axes(roots[::-1] ** 2, vectors[::-1].T, axes.scale)

    def matrix(self, chosen: np.ndarray | None = None) -> np.ndarray:
        """Return the information as an array, for all parameters or for those `chosen`, which fill whole matrices."""
        chosen = np.arange(self.size) if chosen is None else chosen
        total, places = np.zeros((len(chosen), len(chosen))), np.full(self.size + 1, -1)
        places[chosen] = np.arange(len(chosen))
        total[np.ix_(places[self.linear], places[self.linear])] = self.linear_information
        effects = [one._replace(index=places[one.index]) for one in self.effects.values()]
        pairs = list(combinations_with_replacement([one for one in effects if one.index.max() >= 0], 2))
        with stage("Information", sum(len(a.index) * len(b.index) for a, b in pairs)):
            for a, b in pairs:
                for lag_a, lag_b, block in self._blocks(a, b):
                    rows, columns, block = by_parameter(block, *(i[i >= 0] for i in (a.index[lag_a], b.index[lag_b])))
                    total[np.ix_(rows, columns)] += block
                    if a is not b:
                        total[np.ix_(columns, rows)] += block.T
                    tick()
        return total

    def beside_coefficients(self, others: np.ndarray) -> np.ndarray:
        """Return the information between the sorted `others` and the coefficients of a VAR, which are all free.

        It is indexed by those parameters, the target, and the lags side by side.
        """
        coefs, places = self.effects["transition"], np.full(self.size + 1, -1)
        (order, n, _), places[others] = coefs.index.shape, np.arange(len(others))
        out = np.zeros((len(others), n, order, n))
        for effect in (one._replace(index=places[one.index]) for one in self.effects.values()):
            for lag, _, block in self._blocks(coefs, effect) if effect.index.max() >= 0 else ():
                _, columns, block = by_parameter(block, np.arange(n * n), effect.index[effect.index >= 0])
                out[columns, :, lag] += block.T.reshape(-1, n, n)
        return out.reshape(len(others), n, -1)

    def _blocks(self, a: Effect, b: Effect) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield the information between the free entries of each pair of lags.

        Of its two terms, one depends on the difference of the lags and the other on their sum.
        """
        free_a, free_b = (a.index >= 0).any(axis=0), (b.index >= 0).any(axis=0)
        rows, columns = adjoint(a.left) @ b.left, (a.right @ adjoint(b.right)).conj()
        one_way, other_way = (b.right @ a.left).swapaxes(1, 2), a.right @ b.left
        (i, j), (k, q) = (np.nonzero(free) for free in (free_a, free_b))

        def term(weights: np.ndarray, crossed: bool) -> np.ndarray:
            first, second = (one_way, other_way) if crossed else (rows, columns)
            first = first * weights[:, None, None]
            block, (own, other) = np.zeros((len(i), len(k))), (q, k) if crossed else (k, q)
            if 16 * block.size > free_a.size * free_b.size:
                # Most entries are free: one product over the frequencies for a few rows of the first matrix at a time.
                stacked = np.concatenate([second.real, -second.imag]).reshape(2 * len(second), -1)
                step = max(IN_CACHE // (8 * first.shape[2] * stacked.shape[1]), 1)
                for top in range(i[0], i[-1] + 1, step):
                    some, inside = first[:, top : top + step].reshape(len(first), -1), (top <= i) & (i < top + step)
                    full = (np.concatenate([some.real, some.imag]).T @ stacked).reshape(
                        -1, first.shape[2], *second.shape[1:]
                    )
                    block[inside] = full[i[inside, None] - top, own, j[inside, None], other]
                return block
            step = max(_PART // (16 * block.size), 1)
            for part in (slice(start, start + step) for start in range(0, len(weights), step)):
                block += (first[part][:, i[:, None], own] * second[part][:, j[:, None], other]).real.sum(axis=0)
            return block

        direct: dict[int, np.ndarray] = {}
        crossed: dict[int, np.ndarray] = {}
        for lag_a, lag_b in np.ndindex(len(a.index), len(b.index)):
            phase_a, phase_b = a.phases[:, lag_a], b.phases[:, lag_b]
            if lag_b - lag_a not in direct:
                direct[lag_b - lag_a] = term(self.weights * phase_a.conj() * phase_b, False)
            if lag_b + lag_a not in crossed:
                crossed[lag_b + lag_a] = term(self.weights * phase_a * phase_b, True)
            block = direct[lag_b - lag_a] + crossed[lag_b + lag_a]
            if len(b.index) == 1:
                direct, crossed = {}, {}
            kept_a, kept_b = a.index[lag_a][free_a] >= 0, b.index[lag_b][free_b] >= 0
            yield lag_a, lag_b, block if kept_a.all() and kept_b.all() else block[kept_a][:, kept_b]
