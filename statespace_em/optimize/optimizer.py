"""What a climb is asked to do, and what it returns."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from statespace_em.data.arguments import check_count
from statespace_em.optimize.curvature import Neighbourhood
from statespace_em.optimize.objective import LARGE, Problem

# A fit has converged when a Newton step would raise the log-likelihood by less than this.
TOLERANCE = 1e-4
# Each optimiser of statsmodels, and those of its options that do not refer to the coordinates. SciPy checks the rest.
_METHODS = {
    "bfgs": "gtol norm epsilon",
    "lbfgs": "m pgtol factr maxfun epsilon approx_grad iprint",
    "newton": "tol ridge_factor",
    "nm": "xtol ftol maxfun",
    "powell": "xtol ftol maxfun",
    "cg": "gtol norm epsilon",
    "ncg": "avextol epsilon",
    "basinhopping": "niter niter_success T stepsize interval minimizer seed",
    "minimize": None,
}
# These only choose what statsmodels keeps or computes beside the estimates.
_IMMATERIAL = ("retall", "skip_hessian")


@dataclass(frozen=True)
class Optimizer:
    """A statsmodels optimiser and its options. `maxiter` bounds the iterations from one start."""

    method: str = "bfgs"
    maxiter: int | None = None
    callback: Callable[[np.ndarray], object] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    may_score: bool = True

    def __post_init__(self) -> None:
        if self.method not in _METHODS:
            raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {self.method!r}")
        known, inner = _METHODS[self.method], self.options.get("minimizer") or {}
        for name, value in (inner | self.options).items():
            if name in ("bounds", "constraints") and value is not None:
                raise NotImplementedError(
                    f"{name} cannot be honoured, since the optimiser works in whitened coordinates. Variances stay "
                    "positive by themselves; to hold a parameter at a limit, use fix_params"
                )
        given = {name: value for name, value in self.options.items() if name not in _IMMATERIAL}
        kept = {name: value for name, value in given.items() if known is None or name in known.split()}
        idle = [name for name, value in given.items() if name not in kept and value is not None]
        if known and idle:
            own = ", ".join(known.split())
            text = f"Without effect: {', '.join(idle)}. The options of method={self.method!r} are {own}."
            warnings.warn(text, ValueWarning, stacklevel=4)
        object.__setattr__(self, "options", kept)
        if self.maxiter is not None:
            check_count("maxiter", self.maxiter)

    def budget(self, size: int) -> int:
        """Return the most iterations for `size` parameters."""
        return 1000 + 20 * min(size, LARGE) if self.maxiter is None else int(self.maxiter)

    def scores(self, problem: Problem, params: np.ndarray) -> bool:
        """Return whether a climb from `params` is by scoring: it is, where that suits, unless options were given."""
        return self.may_score and self.method == "bfgs" and not self.options and problem.suits_scoring(params)

    def exhausted(self, ascent: "Ascent") -> "Ascent":
        """Return a climb that has used up its iterations, as a failure."""
        return ascent.failed(f"{self.method} reached maxiter={self.budget(len(ascent.params))}")


@dataclass(frozen=True)
class Ascent:
    """How far refinement got. `information` is the Hessian's, in the coordinates of `near`, if computed.

    The last Newton steps take no new Hessian, so `near` may lie short of `params`: within the tolerance in likelihood,
    but far in a coordinate that levels off. Whatever is combined with `information` is to be taken at ``near.params``.
    """

    params: np.ndarray
    llf: float
    iterations: int = 0
    converged: bool = False
    reason: str = "no iterations were run"
    near: Neighbourhood | None = None
    information: np.ndarray | None = None

    def failed(self, reason: str) -> "Ascent":
        """Return the same point as not converged."""
        return replace(self, converged=False, reason=reason)
