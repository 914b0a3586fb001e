"""One mixture as objectives with pure and with generalized blocks, and the changes between them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statespace_em.engine import System
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.models.iclss.blocks import canonical, flipped, invertible, peers, purified, swapped
from statespace_em.optimize.objective import value_or_minus_inf
from statespace_em.optimize.optimizer import Optimizer
from statespace_em.optimize.outcomes import TOLERANCE


@dataclass(frozen=True)
class Forms:
    """One model on one data set, in the forms that suit each stage.

    Attributes
    ----------
    own : LinearLikelihood
        The form in which starts arrive and the maximum is returned; it is one of the other two.
    pure, general : LinearLikelihood
        The forms for BFGS and for EM. They are one object if fixed parameters rule out a change of form.
    blocks : sequence of slice
        The states of each source.
    """

    own: LinearLikelihood
    pure: LinearLikelihood
    general: LinearLikelihood
    blocks: Sequence[slice]

    @cached_property
    def spreads(self) -> np.ndarray:
        """Standard deviations of the channels about their trend and regressors."""
        return np.sqrt(self.own.data.autocovariances(1)[0].diagonal())

    def convert(
        self,
        params: np.ndarray,
        origin: LinearLikelihood,
        target: LinearLikelihood,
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

        def value_of(candidate: System) -> float:
            return value_or_minus_inf(self.own, self.own.structure.nearest(candidate))

        pairs = [(self.blocks[i], self.blocks[j]) for i, j in peers(self.blocks)]
        for _ in range(2 * len(self.blocks)):
            others = [flipped(system, block) for block in self.blocks] + [swapped(system, *pair) for pair in pairs]
            best = max(others, key=value_of)
            if not value_of(best) > value_of(system) + TOLERANCE:
                break
            system = best
        return system

    def mapped(self, change: Callable[[LinearLikelihood], LinearLikelihood]) -> "Forms":
        """Return the forms with each distinct objective changed."""
        changed = {id(objective): change(objective) for objective in (self.pure, self.general)}
        return Forms(changed[id(self.own)], changed[id(self.pure)], changed[id(self.general)], self.blocks)

    def as_own(self, params: np.ndarray) -> np.ndarray:
        """Return parameters of `pure` as those of `own`."""
        return self.own.structure.nearest(self.pure.structure.system(params))

    def reporting(self, optimizer: Optimizer) -> Optimizer:
        """Make the user's callback see the coordinates of `own`."""
        callback, own, pure = optimizer.callback, self.own.coordinates, self.pure.coordinates
        if callback is None or self.own is self.pure:
            return optimizer
        return replace(optimizer, callback=lambda x: callback(own.unconstrain(self.as_own(pure.constrain(x)))))
