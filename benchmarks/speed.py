"""One EM iteration against the E-steps of statsmodels, dynamax and pykalman, on Mader's Table 1 grid.

Usage: python benchmarks/speed.py [--quick]     (--quick leaves out dynamax and pykalman)
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from common import best_time, example, iteration_times, require_equal, settled, statsmodels_e_step

import statespace_em as se
from statespace_em.analysis.dynamics import stationary_cov

GRID = [(order, nobs, 0.0) for order in (2, 5, 10) for nobs in (1000, 5000, 30_000)] + [
    (2, 30_000, 0.1),
    (10, 30_000, 0.1),
]


def plain_matrices(results: Any) -> dict[str, np.ndarray]:
    A, C, selection, Q, R = results.matrices
    Q = selection @ Q @ selection.T
    return {"A": A, "C": C, "Q": Q, "R": R, "P": stationary_cov(A, Q), "y": results.model.endog - results.params[:3]}


def dynamax_e_step(results: Any) -> float:
    """Time the compiled smoother, which includes lag-one moments, in float64 after compilation."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm.inference import lgssm_smoother, make_lgssm_params

    m = {name: jax.numpy.asarray(value) for name, value in plain_matrices(results).items()}
    params = make_lgssm_params(0 * m["P"][0], m["P"], m["A"], m["Q"], m["C"], m["R"])
    smoother = jax.jit(lgssm_smoother)
    require_equal(results.llf, float(smoother(params, m["y"]).marginal_loglik), "dynamax")
    return best_time(lambda: jax.block_until_ready(smoother(params, m["y"])))


def pykalman_e_step(results: Any) -> float:
    """Time the filter and smoother, without the lag-one pass. Its likelihood is checked on the first rows."""
    from pykalman import KalmanFilter

    m = plain_matrices(results)
    peer = KalmanFilter(
        m["A"], m["C"], m["Q"], m["R"], initial_state_mean=0 * m["P"][0], initial_state_covariance=m["P"]
    )
    require_equal(results.llf_obs[:1000].sum(), peer.loglikelihood(m["y"][:1000]), "pykalman")
    return best_time(lambda: peer.smooth(m["y"]), least=1)


def main(quick: bool) -> None:
    rows = []
    for order, nobs, missing in GRID:
        model = se.EmbeddedVAR(example(nobs, missing=missing), order=order)
        params = settled(model)
        results = model.smooth(params)
        peer, llf = statsmodels_e_step(model, params)
        ours, theirs = iteration_times((model, params, 3 if missing else 100), beside=(peer,))
        require_equal(results.llf, llf, "statsmodels")
        row = {"order": order, "rows": nobs, "missing": missing, "path": results.engine_path, "ms": 1e3 * ours}
        row |= {"statsmodels ms": 1e3 * theirs, "x statsmodels": theirs / ours}
        if not quick and not missing:  # neither of these handles a row that is partly missing
            row |= {"x dynamax": dynamax_e_step(results) / ours, "x pykalman": pykalman_e_step(results) / ours}
        rows.append(row)
    print(pd.DataFrame(rows).to_string(index=False, float_format=lambda v: f"{v:.3g}" if v < 100 else f"{v:,.0f}"))


if __name__ == "__main__":
    main("--quick" in sys.argv)
