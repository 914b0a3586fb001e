"""A whole ICLSS fit, with standard errors, against the same model written as a plain statsmodels MLEModel.

The peer gets the best of ICLSS's own starts for nothing, and runs from that one alone. It has statsmodels' defaults
(L-BFGS, complex steps, outer-product standard errors), enough iterations to converge, and a looser filter tolerance
than the default, so that it switches to steady gains.

Usage: python benchmarks/iclss_speed.py [samples]
"""

import sys
import time
import warnings
from typing import Any

import numpy as np
from common import best_time, require_equal
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.tools import constrain_stationary_univariate, unconstrain_stationary_univariate

import statespace_em as se

AR = (slice(2, 4), slice(5, 7))


class TwoSources(MLEModel):
    """Two ARMA(2, 1) sources in two channels, with the parameters in the order of ICLSS."""

    def __init__(self, endog: Any) -> None:
        super().__init__(endog, k_states=4, k_posdef=2, initialization="stationary", tolerance=1e-12)
        self["transition", [0, 2], [1, 3]] = self["selection", [0, 2], [0, 1]] = 1.0
        self["state_cov"] = np.eye(2)
        self._param_names = [f"p{i}" for i in range(14)]

    def transform_params(self, unconstrained: np.ndarray) -> np.ndarray:
        """Keep the sources stationary and the variances positive."""
        params = np.r_[unconstrained[:12], unconstrained[12:] ** 2]
        for own in AR:
            params[own] = constrain_stationary_univariate(params[own])
        return params

    def untransform_params(self, constrained: np.ndarray) -> np.ndarray:
        """Invert `transform_params`."""
        params = np.r_[constrained[:12], constrained[12:] ** 0.5]
        for own in AR:
            params[own] = unconstrain_stationary_univariate(params[own])
        return params

    def update(self, params: np.ndarray, **kwargs: Any) -> None:
        """Write the matrices."""
        params = super().update(params, **kwargs)
        self["obs_intercept"] = params[:2]
        self["transition", [0, 1, 2, 3], [0, 0, 2, 2]] = params[[2, 3, 5, 6]]
        self["selection", [1, 3], [0, 1]] = params[[4, 7]]
        self["design", [0, 0, 1, 1], [0, 2, 0, 2]] = params[8:12]
        self["obs_cov"] = np.diag(params[12:])


def main(samples: int = 1) -> None:
    warnings.simplefilter("ignore")
    for seed in range(samples):
        frame = se.simulate.galka_arma(rng=seed).observed
        ours = se.ICLSS(frame).fit()
        our_time = best_time(lambda frame=frame: se.ICLSS(frame).fit())
        require_equal(ours.llf, TwoSources(frame).loglike(ours.params.to_numpy()), "statsmodels")
        start_params, start = se.ICLSS(frame).start_params, time.perf_counter()
        theirs = TwoSources(frame).fit(start_params, maxiter=1000, disp=False)
        their_time = time.perf_counter() - start
        print(
            f"seed {seed}: ICLSS {our_time:.3f} s, log-likelihood {ours.llf:.3f}; statsmodels {their_time:.1f} s, "
            f"{theirs.llf:.3f}; {their_time / our_time:.0f} times faster"
        )
        if ours.llf < theirs.llf - 1e-3:
            raise SystemExit("statsmodels found a higher likelihood")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
