"""EM in float32 for as long as its gains stand clear of the rounding, and in float64 from there."""

from dataclasses import replace

import numpy as np

from statespace_em.models.penalized_lds.collapse import WideMoments
from statespace_em.models.penalized_lds.problem import PenalizedProblem
from statespace_em.optimize.acceleration import Stalled
from statespace_em.optimize.em import EMRun

# A gain counts if it is this many times the typical rounding error of the log-likelihood.
_CLEAR = 4.0


class RoughProblem(PenalizedProblem):
    """Multiplies in float32, and ends the run at a point that rounding could not tell from the last M-step's start."""

    dtype = np.float32
    _height, _blur = -np.inf, 0.0

    def m_step(self, params: np.ndarray, expectation: WideMoments) -> np.ndarray:
        """Take the step, and remember where it began."""
        self._height, self._blur = expectation.llf - self.penalty(params), _CLEAR * expectation.rounding
        return super().m_step(params, expectation)

    def e_step(self, params: np.ndarray) -> WideMoments:
        """Smooth the states."""
        found = super().e_step(params)
        if abs(found.llf - self.penalty(params) - self._height) <= self._blur:
            raise Stalled("the gain is near the rounding of float32")
        return found


def joined(rough: EMRun, exact: EMRun, maxiter: int) -> EMRun | None:
    """Return the two runs as one, with the verdict of `exact`, or None if that denies the last gain of `rough`."""
    if exact.llf[0] - exact.penalty[0] < rough.llf[-2] - rough.penalty[-2]:
        return None
    reason = exact.reason.replace(f"maxiter={exact.iterations}", f"maxiter={maxiter}")
    reason = reason.replace(
        f"iteration {exact.iterations + 1}:", f"iteration {rough.iterations + exact.iterations + 1}:"
    )
    return replace(exact, llf=rough.llf[:-1] + exact.llf, penalty=rough.penalty[:-1] + exact.penalty, reason=reason)
