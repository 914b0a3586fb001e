"""Time a PenalizedLDS iteration against one of statsmodels' DynamicFactorMQ: 300 channels, 10 states, 100 rows.

Usage: python benchmarks/plds_speed.py

The peer has the same model: one block of factors with a VAR[1], and white noise in each channel. It is handed
our estimates, must give the same likelihood at them, and iterates from there.
"""

import warnings

import numpy as np
from common import best_time, require_equal
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import statespace_em as se

STATES = 10


def main() -> None:
    y = se.simulate.sparse_lds(300, STATES, 100, rng=0).endog
    y -= y.mean(axis=0)
    start = se.PenalizedLDS(y, STATES, trend="n").fit_em(maxiter=5, tol=0)
    peer = DynamicFactorMQ(y, factor_multiplicities=STATES, idiosyncratic_ar1=False, standardize=False)
    matrices = start.matrices
    unit_root = np.eye(STATES)[np.tril_indices(STATES)]
    params = np.r_[matrices.design.ravel(), matrices.transition.ravel(), unit_root, start.obs_var]
    stationary = peer.ssm.initialization
    peer.ssm.initialize_known(*start.first_state)
    require_equal(start.llf, peer.loglike(params), "DynamicFactorMQ")
    peer.ssm.initialization = stationary

    def peer_time(count: int) -> float:
        with warnings.catch_warnings(action="ignore"):
            return best_time(lambda: peer.fit_em(params, maxiter=count, tolerance=0, return_params=True))

    theirs = (peer_time(6) - peer_time(2)) / 4
    print(f"DynamicFactorMQ: {1e3 * theirs:.0f} ms an iteration")
    for l1, l2 in (0.0, 0.0), (10.0, 0.1):
        model = se.PenalizedLDS(y, STATES, transition_penalty=l1, design_penalty=l2)
        short, long = (best_time(lambda n=n, model=model: model.fit_em(maxiter=n, tol=0), 2.0) for n in (0, 30))
        ours = (long - short) / 30
        print(f"PenalizedLDS, penalties {l1:g} and {l2:g}: {1e3 * ours:.2f} ms, {theirs / ours:.0f} times faster")


if __name__ == "__main__":
    main()
