"""The search for the maximum: EM on generalized blocks, BFGS on pure ones, then passes over single sources."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statespace_em.engine import Infeasible, System, serial_blas
from statespace_em.estimation.em import EMRun, run_em
from statespace_em.estimation.linear import LinearProblem
from statespace_em.estimation.parallel import count_workers, run_all
from statespace_em.estimation.refine import TOLERANCE, Ascent, Optimizer, climb, confirm
from statespace_em.estimation.search import HANDOVER, Maximum, maximize
from statespace_em.models.iclss.blocks import canonical, flipped, invertible, peers, purified, spread, swapped
from statespace_em.models.iclss.zigzag import Zigzag, briefly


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

    def canonical(self, params: np.ndarray) -> np.ndarray:
        """Return the canonical form of parameters of `pure`, as far as fixed values allow."""
        structure = self.pure.structure
        return structure.nearest(canonical(structure.system(params), self.blocks, self.spreads, structure))

    def invertible(self, params: np.ndarray) -> np.ndarray:
        """Return parameters of `own` with pure invertible blocks, as far as fixed values allow."""
        structure = self.own.structure
        return structure.nearest(invertible(structure.system(params), self.blocks, structure))

    def oriented(self, system: System) -> System:
        """Flip and swap the sources of a start for as long as that makes it agree better with the fixed values."""

        def height(candidate: System) -> float:
            try:
                return self.own.loglike(self.own.structure.nearest(candidate))
            except Infeasible:
                return -np.inf

        pairs = [(self.blocks[i], self.blocks[j]) for i, j in peers(self.blocks)]
        for _ in range(2 * len(self.blocks)):
            others = [flipped(system, block) for block in self.blocks] + [swapped(system, *pair) for pair in pairs]
            best = max(others, key=height)
            if not height(best) > height(system) + TOLERANCE:
                break
            system = best
        return system

    def _ascend(self, start: np.ndarray, em_iter: int, optimizer: Optimizer) -> tuple[EMRun, Ascent]:
        """Run EM and then the optimiser from one start."""
        params = self.convert(start, self.own, self.pure)
        lifted = self.convert(start, self.own, self.general, spread) if em_iter else start
        em = run_em(self.general if em_iter else self.own, lifted, em_iter, HANDOVER)
        # Only under a stationary start is the change of form exact, so EM's gain may not survive it.
        options = [params, self.convert(em.params, self.general, self.pure)] if em.iterations else [params]
        begin = max((Ascent(option, self.pure.loglike(option)) for option in options), key=lambda ascent: ascent.llf)
        return em, climb(self.pure, begin, optimizer)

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
        """Finish the climb from the canonical form of `ascent`, and return the result in that form."""
        for _ in range(2):
            params = self.canonical(ascent.params)
            llf = self.pure.loglike(params)
            if not ascent.converged or abs(llf - ascent.llf) > TOLERANCE:
                ascent = climb(self.pure, Ascent(params, llf, ascent.iterations), optimizer)
                params = ascent.params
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
        disp: bool = False,
        check: bool = True,
        n_scouts: int | None = None,
    ) -> Maximum:
        """Return the highest point found from feasible `starts`, with the arguments of `maximize`.

        A lone start gets no passes. `n_scouts` has no effect: here starts often agree on a wrong maximum.
        """
        if not self.pure.structure.size:
            return maximize(self.own, starts, em_iter, optimizer)
        workers, size, several = count_workers(n_jobs), self.pure.structure.size, len(starts) > 1
        alone = self._with_threads(max(workers, self.own.n_threads)) if workers > 1 else self
        spreading, optimizer = workers > 1 and several, self._reporting(optimizer)
        first = briefly(optimizer, size) if several else optimizer
        with serial_blas():
            tasks = [(self._with_threads(1) if spreading else alone, start, em_iter, first) for start in starts]
            runs = run_all(Search._ascend, tasks, n_jobs if spreading else 1, "Starts" if disp else None)
            reached = [ascent.llf for _, ascent in runs]
            em, ascent = next(run for run in runs if run[1].llf >= max(reached) - TOLERANCE)
            if several and ascent.iterations < optimizer.budget(size):
                noise = self.own.structure.system(starts[0]).obs_cov
                ascent = Zigzag(alone.pure, self.blocks, optimizer, self.spreads, noise).improve(ascent)
            ascent = alone._settle(ascent, optimizer, check)
        if self.own is not self.pure:
            params = self.own.structure.nearest(self.pure.structure.system(ascent.params))
            ascent = replace(ascent, params=params, frame=None, information=None)
        return Maximum(em, ascent, reached)
