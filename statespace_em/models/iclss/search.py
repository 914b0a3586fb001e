"""The search for the maximum: EM on generalized blocks, BFGS on pure ones, then passes over single sources."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from statespace_em.likelihood.linear import LinearProblem
from statespace_em.models.iclss.blocks import spread
from statespace_em.models.iclss.forms import Forms
from statespace_em.models.iclss.zigzag import Zigzag, briefly
from statespace_em.optimize.convergence import confirm
from statespace_em.optimize.em import run_em
from statespace_em.optimize.multistart import HANDOVER, Maximum, Plan, Search, Trial
from statespace_em.optimize.objective import LARGE
from statespace_em.optimize.optimizer import TOLERANCE, Ascent, Optimizer
from statespace_em.optimize.outcomes import SAME
from statespace_em.optimize.quasi_newton import climb

# A source has vanished if its shock moves no channel by more than this share of all that is new in the channel.
_VANISHED = 1e-6
_UNBOUNDED = (
    "under a diffuse start the likelihood grows without bound as the loadings of a source vanish, and no start led "
    'to a regular maximum. Choose initial_state="stationary" or "estimated", or fewer sources or lower orders'
)


@dataclass(frozen=True, kw_only=True)
class SourceSearch(Search[LinearProblem]):
    """The shared search with steps for a mixture; its ``problem`` is ``forms.own``.

    A lone start gets no passes, nor does a large model, where each would cost as much as a start. No start is held in
    reserve: here they often agree on a wrong maximum. Under a diffuse start, `refuge` is the maximum under a stationary
    one, which bounds the likelihood.
    """

    forms: Forms
    refuge: np.ndarray | None = None

    def run(self, plan: Plan) -> Maximum:
        """Find any refuge, and then search."""
        refuge = self._stationary_maximum(plan) if self._is_diffuse and len(plan.starts) > 1 else None
        found = Search.run(replace(self, refuge=refuge), plan)
        # Points that are no maxima, or that gave way to an invertible one, are not in competition with the answer.
        top, forms = found.ascent.llf + SAME, self.forms
        others = [one for one in found.others if one.llf <= top]
        others = (
            others if forms.own is forms.pure else [replace(one, params=forms.as_own(one.params)) for one in others]
        )
        return found._replace(others=others, reached=[llf for llf in found.reached if llf <= top])

    def explore(self, plan: Plan) -> list[Trial]:
        """Climb from each start, if there are several only far enough to rank them, and from the refuge."""
        is_brief = len(plan.starts) > 1 and not self._is_diffuse
        optimizer = briefly(self.optimizer, self.forms.pure.structure.size) if is_brief else self.optimizer
        trials = self.each(partial(SourceSearch._ascend, em_iter=self.em_iter, optimizer=optimizer), plan.starts)
        return trials if self.refuge is None else [*trials, self._ascend(self.refuge, 0, self.optimizer)]

    def rivals(self, trials: list[Trial], plan: Plan) -> list[Trial]:
        """Prefer the climbs whose height speaks for them, and then those that are not running away."""
        finite = [trial for trial in trials if not self._runs_away(trial.ascent)]
        return [trial for trial in finite if self._comparable(trial.ascent)] or finite or trials

    def finish(self, best: Trial, plan: Plan) -> Trial:
        """Pass over the sources, settle on the canonical form, and return that as parameters of ``problem``."""
        (em, ascent), forms = best, self.forms
        if not self._runs_away(ascent):
            size = len(ascent.params)
            if len(plan.starts) > 1 and size <= LARGE and ascent.iterations < self.optimizer.budget(size):
                noise = forms.own.structure.system(plan.starts[0]).obs_cov
                found = Zigzag(forms.pure, forms.blocks, self.optimizer, forms.spreads, noise).improve(ascent)
                ascent = found if self._comparable(found) else ascent
            ascent = self._settle(ascent)
        if self._runs_away(ascent):
            params = forms.convert(plan.starts[0] if self.refuge is None else self.refuge, forms.own, forms.pure)
            em = run_em(forms.pure, params, 0, 0)
            ascent = Ascent(params, em.llf[0], ascent.iterations, False, _UNBOUNDED)
        if forms.own is not forms.pure:
            ascent = replace(ascent, params=forms.as_own(ascent.params), near=None, information=None)
        return Trial(em, ascent)

    def detached(self, n_threads: int) -> Self:
        """Return the search with engines of its own."""
        forms = self.forms.mapped(copy.copy)
        forms.pure.n_threads = forms.general.n_threads = n_threads
        return replace(self, problem=forms.own, forms=forms)

    @property
    def _is_diffuse(self) -> bool:
        return self.problem.initial == "diffuse"

    def _stationary_maximum(self, plan: Plan) -> np.ndarray | None:
        """Search under a stationary start, from those of the starts that allow one."""
        forms = self.forms.mapped(lambda one: type(one)(one.structure, one.data, "stationary"))
        search = SourceSearch(forms.own, self.em_iter, replace(self.optimizer, callback=None), check=False, forms=forms)
        stable = [start for start in plan.starts if forms.own.height(start) > -np.inf]
        return search.run(Plan(stable)).ascent.params if stable else None

    def _ascend(self, start: np.ndarray, em_iter: int, optimizer: Optimizer) -> Trial:
        """Run EM and then the optimiser from one start."""
        forms = self.forms
        params = forms.convert(start, forms.own, forms.pure)
        lifted = forms.convert(start, forms.own, forms.general, spread) if em_iter else start
        em = run_em(forms.general if em_iter else forms.own, lifted, em_iter, HANDOVER)
        # Only under a stationary start is the change of form exact, so EM's gain may not survive it.
        options = [params, forms.convert(em.params, forms.general, forms.pure)] if em.iterations else [params]
        begin = max((Ascent(option, forms.pure.loglike(option)) for option in options), key=lambda ascent: ascent.llf)
        return Trial(em, self._climb(begin, optimizer))

    def _runs_away(self, ascent: Ascent) -> bool:
        """Return whether a climb is on its way to the infinite diffuse likelihood of a source without loadings."""
        if not self._is_diffuse:
            return False
        structure, blocks = self.forms.pure.structure, self.forms.blocks
        system, firsts = structure.system(ascent.params), [block.start for block in blocks]
        squares = system.design[:, firsts] ** 2
        new = squares @ [system.state_cov[block, block].trace() for block in blocks] + system.obs_cov.diagonal()
        free = (structure.patterns.design[:, firsts] >= 0).any(axis=0)
        return bool((free & (squares <= _VANISHED**2 * new[:, None]).all(axis=0)).any())

    def _comparable(self, ascent: Ascent) -> bool:
        """Return whether a climb's height speaks for it. On an unbounded likelihood only that of a maximum does."""
        return not self._is_diffuse or (ascent.converged and not self._runs_away(ascent))

    def _climb(self, ascent: Ascent, optimizer: Optimizer) -> Ascent:
        """Run the optimiser, in stages if it may run away, so that it is stopped before anything overflows."""
        if not self._is_diffuse:
            return climb(self.forms.pure, ascent, optimizer)
        size = len(ascent.params)
        while True:
            limit = min(optimizer.budget(size), ascent.iterations + 30 + size)
            ascent = climb(self.forms.pure, ascent, replace(optimizer, maxiter=limit))
            if ascent.converged or not limit <= ascent.iterations < optimizer.budget(size) or self._runs_away(ascent):
                return ascent

    def _settle(self, ascent: Ascent) -> Ascent:
        """Finish the climb from the canonical form of `ascent`, and return the result in that form.

        Only under a stationary start does mirroring a zero keep the likelihood. Under the others a maximum stays
        as it is if no maximum is found from its mirror image.
        """
        for _ in range(2):
            params = self.forms.canonical(ascent.params)
            llf = self.forms.pure.loglike(params)
            if not ascent.converged or abs(llf - ascent.llf) > TOLERANCE:
                onward = self._climb(Ascent(params, llf, ascent.iterations), self.optimizer)
                if ascent.converged and (self._runs_away(onward) or not onward.converged):
                    onward = replace(ascent, params=self.forms.canonical(ascent.params, mirror=False))
                # The climb may have reordered the sources, and a Hessian in the wrong order would be taken again.
                is_free = self.problem.initial == "stationary"
                ascent, params = onward, self.forms.canonical(onward.params) if is_free else onward.params
            if self._runs_away(ascent):
                break
            ascent = replace(ascent, params=params)
            # In a large model rounding often ends the line search first, and only the Hessian can judge the point.
            size = len(params)
            is_stalled = size > LARGE and not ascent.converged and ascent.iterations < self.optimizer.budget(size)
            ascent = confirm(self.forms.pure, ascent, self.optimizer) if self.check or is_stalled else ascent
            # A zero on the unit circle is common at a maximum, and rounding decides on which side it ends.
            params = self.forms.canonical(ascent.params)
            if np.abs(params - ascent.params).max() == 0:
                break
            scale = self.forms.pure.scale(params, self.forms.pure.e_step(params))
            if (np.abs(params - ascent.params) < 1e-4 * scale).all():
                return replace(ascent, params=params)
        return ascent
