"""The search for the maximum: EM on generalized blocks, BFGS on pure ones, then passes over single sources."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statespace_em.engine import Infeasible, System, serial_blas
from statespace_em.estimation.ascent import TOLERANCE, Ascent, Optimizer
from statespace_em.estimation.em import EMRun, run_em
from statespace_em.estimation.linear import LinearProblem
from statespace_em.estimation.parallel import count_workers, run_all
from statespace_em.estimation.refine import climb, confirm
from statespace_em.estimation.search import HANDOVER, Maximum, maximize
from statespace_em.models.iclss.blocks import canonical, flipped, invertible, peers, purified, spread, swapped
from statespace_em.models.iclss.zigzag import Zigzag, briefly

# A source has vanished if its shock moves no channel by more than this share of all that is new in the channel.
_VANISHED = 1e-6
_UNBOUNDED = (
    "under a diffuse start the likelihood grows without bound as the loadings of a source vanish, and no start led "
    'to a regular maximum. Choose initial_state="stationary" or "estimated", or fewer sources or lower orders'
)


def _height(problem: LinearProblem, params: np.ndarray) -> float:
    try:
        return problem.loglike(params)
    except Infeasible:
        return -np.inf


@dataclass(frozen=True)
class Search:
    """One model on one data set, in the forms that suit each stage.

    Attributes
    ----------
    own : LinearProblem
        The form in which starts arrive and the maximum is returned; it is one of the other two.
    pure, general : LinearProblem
        The forms for BFGS and for EM. They are one object if fixed parameters rule out a change of form.
    blocks : sequence of slice
        The states of each source.
    """

    own: LinearProblem
    pure: LinearProblem
    general: LinearProblem
    blocks: Sequence[slice]

    @cached_property
    def spreads(self) -> np.ndarray:
        """Standard deviations of the channels about their trend and regressors."""
        return np.sqrt(self.own.data.autocovariances(1)[0].diagonal())

    def convert(
        self,
        params: np.ndarray,
        origin: LinearProblem,
        target: LinearProblem,
        change: Callable[[System, slice], System] = purified,
    ) -> np.ndarray:
        """Return the parameters of `target` that have the spectra of `params`, by applying `change` to each block."""
        if origin is target:
            return params
        system = origin.structure.system(params)
        for block in self.blocks:
            system = change(system, block)
        return target.structure.nearest(system)

    def canonical(self, params: np.ndarray, mirror: bool = True) -> np.ndarray:
        """Return the canonical form of parameters of `pure`, as far as fixed values allow; zeros move if `mirror`."""
        structure = self.pure.structure
        return structure.nearest(canonical(structure.system(params), self.blocks, self.spreads, structure, mirror))

    def invertible(self, params: np.ndarray) -> np.ndarray:
        """Return parameters of `own` with pure invertible blocks, as far as fixed values allow."""
        structure = self.own.structure
        return structure.nearest(invertible(structure.system(params), self.blocks, structure))

    def oriented(self, system: System) -> System:
        """Flip and swap the sources of a start for as long as that makes it agree better with the fixed values."""

        def height(candidate: System) -> float:
            return _height(self.own, self.own.structure.nearest(candidate))

        pairs = [(self.blocks[i], self.blocks[j]) for i, j in peers(self.blocks)]
        for _ in range(2 * len(self.blocks)):
            others = [flipped(system, block) for block in self.blocks] + [swapped(system, *pair) for pair in pairs]
            best = max(others, key=height)
            if not height(best) > height(system) + TOLERANCE:
                break
            system = best
        return system

    def _runs_away(self, ascent: Ascent) -> bool:
        """Return whether a climb is on its way to the infinite diffuse likelihood of a source without loadings."""
        if self.pure.initial != "diffuse":
            return False
        system, firsts = self.pure.structure.system(ascent.params), [block.start for block in self.blocks]
        squares = system.design[:, firsts] ** 2
        new = squares @ [system.state_cov[block, block].trace() for block in self.blocks] + system.obs_cov.diagonal()
        free = (self.pure.structure.patterns.design[:, firsts] >= 0).any(axis=0)
        return bool((free & (squares <= _VANISHED**2 * new[:, None]).all(axis=0)).any())

    def _comparable(self, ascent: Ascent) -> bool:
        """Return whether a climb's height speaks for it. On an unbounded likelihood only that of a maximum does."""
        return self.pure.initial != "diffuse" or (ascent.converged and not self._runs_away(ascent))

    def _climb(self, ascent: Ascent, optimizer: Optimizer) -> Ascent:
        """Run the optimiser, in stages if it may run away, so that it is stopped before anything overflows."""
        if self.pure.initial != "diffuse":
            return climb(self.pure, ascent, optimizer)
        size = len(ascent.params)
        while True:
            limit = min(optimizer.budget(size), ascent.iterations + 30 + size)
            ascent = climb(self.pure, ascent, replace(optimizer, maxiter=limit))
            if ascent.converged or not limit <= ascent.iterations < optimizer.budget(size) or self._runs_away(ascent):
                return ascent

    def _ascend(self, start: np.ndarray, em_iter: int, optimizer: Optimizer) -> tuple[EMRun, Ascent]:
        """Run EM and then the optimiser from one start."""
        params = self.convert(start, self.own, self.pure)
        lifted = self.convert(start, self.own, self.general, spread) if em_iter else start
        em = run_em(self.general if em_iter else self.own, lifted, em_iter, HANDOVER)
        # Only under a stationary start is the change of form exact, so EM's gain may not survive it.
        options = [params, self.convert(em.params, self.general, self.pure)] if em.iterations else [params]
        begin = max((Ascent(option, self.pure.loglike(option)) for option in options), key=lambda ascent: ascent.llf)
        return em, self._climb(begin, optimizer)

    def _stationary_maximum(self, starts: Sequence[np.ndarray], em_iter: int, optimizer: Optimizer) -> Maximum | None:
        """Search under a stationary start, which bounds the likelihood, from those of `starts` that allow one."""
        forms = {id(one): type(one)(one.structure, one.data, "stationary") for one in (self.pure, self.general)}
        search = Search(forms[id(self.own)], forms[id(self.pure)], forms[id(self.general)], self.blocks)
        stable = [start for start in starts if _height(search.own, start) > -np.inf]
        return search.run(stable, em_iter, replace(optimizer, callback=None), check=False) if stable else None

    def _with_threads(self, n_threads: int) -> "Search":
        """Return a search with engines of its own."""
        copies = {id(problem): copy.copy(problem) for problem in (self.pure, self.general)}
        for problem in copies.values():
            problem.n_threads = n_threads
        return Search(copies[id(self.own)], copies[id(self.pure)], copies[id(self.general)], self.blocks)

    def _reporting(self, optimizer: Optimizer) -> Optimizer:
        """Make the user's callback see the coordinates of `own`."""
        callback = optimizer.callback
        if callback is None or self.own is self.pure:
            return optimizer

        def report(x: np.ndarray) -> None:
            params = self.own.structure.nearest(self.pure.structure.system(self.pure.coordinates.constrain(x)))
            callback(self.own.coordinates.unconstrain(params))

        return replace(optimizer, callback=report)

    def _settle(self, ascent: Ascent, optimizer: Optimizer, check: bool) -> Ascent:
        """Finish the climb from the canonical form of `ascent`, and return the result in that form.

        Only under a stationary start does mirroring a zero keep the likelihood. Under the others a maximum stays
        as it is if no maximum is found from its mirror image.
        """
        for _ in range(2):
            params = self.canonical(ascent.params)
            llf = self.pure.loglike(params)
            if not ascent.converged or abs(llf - ascent.llf) > TOLERANCE:
                onward = self._climb(Ascent(params, llf, ascent.iterations), optimizer)
                if ascent.converged and (self._runs_away(onward) or not onward.converged):
                    onward = replace(ascent, params=self.canonical(ascent.params, mirror=False))
                ascent, params = onward, onward.params
            if self._runs_away(ascent):
                break
            ascent = replace(ascent, params=params)
            ascent = confirm(self.pure, ascent, optimizer) if check else ascent
            # A zero on the unit circle is common at a maximum, and rounding decides on which side it ends.
            params = self.canonical(ascent.params)
            if np.abs(params - ascent.params).max() == 0:
                break
            scale = self.pure.scale(params, self.pure.e_step(params))
            if (np.abs(params - ascent.params) < 1e-4 * scale).all():
                return replace(ascent, params=params)
        return ascent

    def run(
        self,
        starts: Sequence[np.ndarray],
        em_iter: int,
        optimizer: Optimizer,
        n_jobs: int | None = 1,
        check: bool = True,
        reserve: None = None,
    ) -> Maximum:
        """Return the highest point found from feasible `starts`, with the arguments of `maximize`.

        A lone start gets no passes. No start is held in `reserve`: here they often agree on a wrong maximum.
        """
        if not self.pure.structure.size:
            return maximize(self.own, starts, em_iter, optimizer)
        workers, size, several = count_workers(n_jobs), self.pure.structure.size, len(starts) > 1
        alone = self._with_threads(max(workers, self.own.n_threads)) if workers > 1 else self
        spreading, optimizer = workers > 1 and several, self._reporting(optimizer)
        first = briefly(optimizer, size) if several and self.pure.initial != "diffuse" else optimizer
        with serial_blas():
            tasks = [(self._with_threads(1) if spreading else alone, start, em_iter, first) for start in starts]
            runs = run_all(Search._ascend, tasks, n_jobs if spreading else 1, "Starts")
            refuge = None
            if several and self.pure.initial == "diffuse":
                refuge = self._stationary_maximum(starts, em_iter, optimizer)
                runs += [alone._ascend(refuge.ascent.params, 0, optimizer)] if refuge else []
            finite = [run for run in runs if not self._runs_away(run[1])]
            runs = [run for run in finite if self._comparable(run[1])] or finite or runs
            reached = [ascent.llf for _, ascent in runs]
            em, ascent = next(run for run in runs if run[1].llf >= max(reached) - TOLERANCE)
            if finite and several and ascent.iterations < optimizer.budget(size):
                noise = self.own.structure.system(starts[0]).obs_cov
                found = Zigzag(alone.pure, self.blocks, optimizer, self.spreads, noise).improve(ascent)
                ascent = found if self._comparable(found) else ascent
            ascent = alone._settle(ascent, optimizer, check) if finite else ascent
            if self._runs_away(ascent):
                params = self.convert(refuge.ascent.params if refuge else starts[0], self.own, self.pure)
                em = run_em(self.pure, params, 0, 0)
                ascent = Ascent(params, em.llf[0], ascent.iterations, False, _UNBOUNDED)
        # Points that are no maxima, or that gave way to an invertible one, are not in competition with the answer.
        reached = [llf for llf in reached if llf <= ascent.llf + 0.01] or [ascent.llf]
        if self.own is not self.pure:
            params = self.own.structure.nearest(self.pure.structure.system(ascent.params))
            ascent = replace(ascent, params=params, near=None, information=None)
        return Maximum(em, ascent, reached)
