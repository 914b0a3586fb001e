"""What a user asks of a fit, and the settings of one local optimiser."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from statespace_em.data.arguments import check_count
from statespace_em.optimize.objective import Objective
from statespace_em.optimize.outcomes import Run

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
class Request:
    """The arguments of ``fit`` that bear on the strategy, checked. None leaves the choice to `choose_strategy`.

    The `purpose` is ``"result"`` for a user's fit, ``"replicate"`` for one of many refits, and ``"start"`` for a fit
    that only leads to another.
    """

    method: str = "bfgs"
    maxiter: int | None = None
    callback: Callable[[np.ndarray], object] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    em_iter: int | None = None
    n_starts: int | None = None
    n_jobs: int | None = 1
    cov_type: str | None = None
    purpose: Literal["result", "replicate", "start"] = "result"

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
        for name, least in (("maxiter", 0), ("em_iter", 0), ("n_starts", 1)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_count(name, getattr(self, name), least))


@dataclass(frozen=True)
class Optimizer:
    """How one run goes on from EM, as `choose_optimizer` has settled it.

    Attributes
    ----------
    method, options, callback
        One of statsmodels' optimisers, and what it is given.
    maxiter : int
        Most iterations from one start.
    scoring_above : float
        Scoring replaces `method` at a point whose stiffness exceeds this: 0 is always, and infinity never.
    affords_hessians : bool
        Whether Hessians are cheap enough to be taken again and again.
    """

    method: str
    options: dict[str, Any]
    callback: Callable[[np.ndarray], object] | None
    maxiter: int
    scoring_above: float
    affords_hessians: bool

    def scores(self, objective: Objective, params: np.ndarray) -> bool:
        """Return whether a run from `params` is by scoring."""
        return not self.scoring_above or (
            self.scoring_above < np.inf and objective.stiffness(params) > self.scoring_above
        )

    def limited(self, maxiter: int) -> "Optimizer":
        """Return the same optimiser with at most `maxiter` iterations."""
        return replace(self, maxiter=min(maxiter, self.maxiter))

    def exhausted(self, run: Run) -> Run:
        """Return a run that has used up its iterations, as a failure."""
        return run.failed(f"{self.method} reached maxiter={self.maxiter}")
