"""EM in float32 for as long as its gains stand clear of the rounding, and in float64 from there."""

from dataclasses import replace

import numpy as np

from statespace_em.models.penalized_lds.collapse import WideMoments
from statespace_em.models.penalized_lds.problem import PenalizedProblem
from statespace_em.optimize.acceleration import Stalled
from statespace_em.optimize.outcomes import Run

# A gain counts if it is this many times the typical rounding error of the log-likelihood.
_CLEAR = 4.0


class RoughProblem(PenalizedProblem):
    """Multiplies in float32, and ends the run at a point that rounding could not tell from the last M-step's start."""

    dtype = np.float32
    _objective, _resolution = -np.inf, 0.0

    def m_step(self, params: np.ndarray, expectation: WideMoments) -> np.ndarray:
        """Take the step, and remember where it began."""
        self._objective, self._resolution = expectation.llf - self.penalty(params), _CLEAR * expectation.rounding
        return super().m_step(params, expectation)

    def e_step(self, params: np.ndarray) -> WideMoments:
        """Smooth the states."""
        found = super().e_step(params)
        if abs(found.llf - self.penalty(params) - self._objective) <= self._resolution:
            raise Stalled("the gain is near the rounding of float32")
        return found


def joined(rough: Run, exact: Run, maxiter: int) -> Run | None:
    """Return the two runs as one, with the verdict of `exact`, or None if that denies the last gain of `rough`."""
    if exact.em_llf[0] - exact.em_penalty[0] < rough.em_llf[-2] - rough.em_penalty[-2]:
        return None
    reason = exact.reason.replace(f"maxiter={exact.iterations}", f"maxiter={maxiter}")
    reason = reason.replace(
        f"iteration {exact.iterations + 1}:", f"iteration {rough.iterations + exact.iterations + 1}:"
    )
    llf, penalty = [*rough.em_llf[:-1], *exact.em_llf], [*rough.em_penalty[:-1], *exact.em_penalty]
    return replace(exact, em_llf=llf, em_penalty=penalty, iterations=len(llf) - 1, reason=reason)
