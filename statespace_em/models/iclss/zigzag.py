"""Block-wise ("zigzag") passes, which lead out of local maxima by giving one source at a time other poles.

At a wrong maximum a pole is usually wasted beside a zero, or the weakest source has faded away or taken over a
channel's noise. Several starts often agree on such a point, so their agreement proves nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from statespace_em.analysis import arma
from statespace_em.engine import System
from statespace_em.engine.products import lagged_products
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.models.iclss.blocks import Source, read_source, write_source
from statespace_em.optimize.objective import value_or_minus_inf
from statespace_em.optimize.optimizer import Optimizer, Request
from statespace_em.optimize.outcomes import Run
from statespace_em.optimize.quasi_newton import maximize, settling_iterations
from statespace_em.optimize.strategy import choose_optimizer

# A move counts if it gains more log-likelihood than this.
_GAIN = 1e-2
# A run in one source that ends further than this below the best point is not followed up.
_FOLLOWED_WITHIN = 3.0
# A pole and a zero closer than this may be idle.
_IDLE = 0.5
# A source may be idle if it explains less than this share of a channel's variance.
_FAINT = 0.01
# Most passes over all the sources. The last seldom gains.
_PASSES = 3
# The iterations that rank the runs of a large model, which are preconditioned by the spectrum.
_SCREENING_IF_LARGE = 100
# The moduli and frequencies among which a missed resonance is sought.
_RADII = (0.6, 0.8, 0.9, 0.95, 0.98)
_GRID = np.linspace(0, 0.5, 257)


def _missed_resonance(objective: LinearLikelihood, params: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """Return the conjugate poles at which a score test finds most structure left in a source's forecast errors."""
    trace = objective.engine.trace(objective.structure.pack(params), "standardized", "whitener")
    errors = np.einsum("ti,ti->t", trace["standardized"], trace["whitener"] @ loading)[:, None]
    products = lagged_products(lambda a, b: errors[a:b], objective.data.panels, 1, 200)[1:, 0, 0]
    radii = np.array(_RADII)[:, None]
    tests = np.abs(np.fft.rfft(products * radii ** np.arange(len(products)), 512)) ** 2 * (1 - radii**2)
    row, column = np.unravel_index(tests[:, 1:-1].argmax(), (len(radii), 255))
    return _RADII[row] * np.exp(2j * np.pi * _GRID[column + 1] * np.array([1, -1]))


def _without_two(roots: np.ndarray, idleness: np.ndarray) -> np.ndarray:
    """Drop the conjugate pair, or the two real roots, of least `idleness`."""
    real = [int(i) for i in np.argsort(idleness) if roots[i].imag == 0]
    choices = [[int(i), int(np.abs(roots - roots[i].conj()).argmin())] for i in np.flatnonzero(roots.imag > 0)]
    choices += [real[:2]] * (len(real) >= 2)
    return np.delete(roots, min(choices, key=lambda pair: idleness[pair].sum()))


def _relocated(source: Source, resonance: np.ndarray) -> Source:
    """Move the two poles and zeros that most nearly cancel to `resonance`."""
    poles, zeros = arma.poles(source.ar), arma.zeros(source.ma)
    distances = arma.root_distances(poles, zeros)
    poles = np.append(_without_two(poles, distances.min(axis=1)), resonance)
    zeros = np.append(_without_two(zeros, distances.min(axis=0)), 0.98 * resonance)
    return Source(-arma.from_roots(poles), arma.from_roots(zeros), source.loading)


def _cancels(source: Source) -> bool:
    """Return whether an ARMA(2, 1) source has a pole that its zero may make idle."""
    return len(source.ar) == 2 and arma.root_distances(arma.poles(source.ar), arma.zeros(source.ma)).min() < _IDLE


def _variance(source: Source) -> float:
    return float(arma.spectrum(source.ar, source.ma, _GRID[1:] - _GRID[1] / 2).mean())


def _autoregression(poles: np.ndarray, loading: np.ndarray, variance: float) -> Source:
    """Return the source with these poles that contributes as much as one of `variance` would with `loading`."""
    source = Source(-arma.from_roots(poles), np.empty(0), loading)
    return source._replace(loading=loading * np.sqrt(variance / _variance(source)))


def screening(optimizer: Optimizer, size: int) -> Optimizer:
    """Limit the iterations to enough to rank a run. One that needs more is following a ridge."""
    return optimizer.limited(2 * settling_iterations(size) if optimizer.affords_hessians else _SCREENING_IF_LARGE)


@dataclass(frozen=True)
class Zigzag:
    """Passes over the sources of one objective.

    Attributes
    ----------
    objective : LinearLikelihood
        The model.
    blocks : sequence of slice
        The states of each source.
    optimizer : Optimizer
        For the runs in all the parameters.
    spreads : ndarray
        Standard deviations of the channels.
    noise : ndarray
        A plausible observation covariance, away from the boundary.
    """

    objective: LinearLikelihood
    blocks: Sequence[slice]
    optimizer: Optimizer
    spreads: np.ndarray
    noise: np.ndarray

    def improve(self, best: Run) -> Run:
        """Return a higher point than `best` if the passes find one, and otherwise `best` itself."""
        brief, fruitless = screening(self.optimizer, len(best.params)), 0
        for number in list(range(len(self.blocks))) * _PASSES:
            fruitless += 1
            for candidate in chain(self._relocations(best, number), self._reseedings(best, number)):
                found = maximize(self.objective, candidate, brief)
                # The diffuse likelihood is unbounded, so there only a maximum counts.
                if found.value > best.value + _GAIN and (found.converged or self.objective.initial != "diffuse"):
                    best, fruitless = replace(found, em_llf=best.em_llf, em_penalty=best.em_penalty), 0
                    break
            if fruitless == len(self.blocks):
                break
        return best

    def _candidate(self, system: System, block: slice, source: Source) -> Iterator[Run]:
        """Yield `system` with `source` in a block, unless fixed parameters make that infeasible."""
        write_source(system, block, source)
        params = self.objective.structure.nearest(system)
        if (value := value_or_minus_inf(self.objective, params)) > -np.inf:
            yield Run(params, value)

    def _alone(self, candidate: Run, block: slice) -> Run:
        """Maximise over the parameters of one source, with the others held."""
        structure, params = self.objective.structure, candidate.params.copy()
        patterns = structure.patterns
        own = np.concatenate([patterns.transition[block], patterns.state_cov[block], patterns.design[:, block]], None)
        free = np.isin(np.arange(len(params)), own)
        if not free.any():
            return candidate
        held = {i: params[i] for i in np.flatnonzero(~free).tolist()}
        part = type(self.objective)(structure.fixing(held), self.objective.data, self.objective.initial)
        run = maximize(
            part,
            Run(params[free], candidate.value),
            choose_optimizer(part, Request(maxiter=settling_iterations(int(free.sum())))),
        )
        params[free] = run.params
        return Run(params, run.value)

    def _relocations(self, best: Run, number: int) -> Iterator[Run]:
        """Move a source's least useful poles and zeros together, and yield the results that look promising."""
        block, system = self.blocks[number], self.objective.structure.system(best.params)
        source, moves = read_source(system, block), []
        if len(source.ar) > 2:
            moves = [_relocated(source, _missed_resonance(self.objective, best.params, source.loading))]
        elif _cancels(source):
            rest = source.ar[0] + source.ma[0]
            moves = [Source(-arma.from_roots(np.array([rest, z])), np.array([-z]), source.loading) for z in (0.8, -0.8)]
        for candidate in chain.from_iterable(self._candidate(system, block, moved) for moved in moves):
            candidate = self._alone(candidate, block)
            if candidate.value > best.value - _FOLLOWED_WITHIN:
                yield candidate

    def _reseedings(self, best: Run, number: int) -> Iterator[Run]:
        """Restart the weakest source, or one that looks idle: like its nearest neighbour, or at a missed resonance."""
        objective, block = self.objective, self.blocks[number]
        system = objective.structure.system(best.params)
        sources = [read_source(system, own) for own in self.blocks]
        source, order = sources[number], block.stop - block.start
        directions = np.array([own.loading for own in sources]) / self.spreads
        sizes, variances = np.linalg.norm(directions, axis=1), np.array([_variance(own) for own in sources])
        power = variances * sizes**2
        suspect = number == power.argmin() and (order <= 2 or power[number] < _FAINT)
        if not power.all() or not (suspect or _cancels(source)):
            return
        system.obs_cov[:] = (system.obs_cov + self.noise) / 2
        variance = variances[number] * max(1.0, 2 * _FAINT / power[number])
        if len(sources) > 1:
            closeness = np.abs(directions @ directions[number]) / sizes
            closeness[number] = -1
            other = int(closeness.argmax())
            poles = 0.9 * arma.reflect(arma.poles(sources[other].ar))[:order]
            yield from self._candidate(
                system, block, _autoregression(poles, sources[other].loading, variances[other] / 5)
            )
            yield from self._candidate(system, block, _autoregression(poles, source.loading, variance))
        poles = _missed_resonance(objective, best.params, source.loading)[:order]
        yield from self._candidate(system, block, _autoregression(poles, source.loading, variance))
