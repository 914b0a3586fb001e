"""``se.fit(model)`` against ``model.fit()``, both with their defaults, final smoothing pass and standard errors.

python benchmarks/statsmodels_models.py speed ROWS [RUNS]
python benchmarks/statsmodels_models.py published
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.api import SARIMAX, VARMAX, DynamicFactor, UnobservedComponents

import statespace_em as se

# Each model, its number of series, and the parameters that generate the data.
MODELS: dict[str, tuple[Callable, int, list[float]]] = {
    "SARIMAX(2, 0, 2)": (partial(SARIMAX, order=(2, 0, 2)), 1, [1.2, -0.5, 0.4, 0.2, 1]),
    "SARIMAX, airline": (partial(SARIMAX, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)), 1, [-0.4, -0.6, 1]),
    "VARMAX(1, 0), 3 series, noise": (
        partial(VARMAX, trend="n", error_cov_type="diagonal", measurement_error=True),
        3,
        [0.8, 0.1, 0, 0, 0.7, 0.2, 0.1, 0, 0.6, 1, 1, 1, 0.5, 0.5, 0.5],
    ),
    "DynamicFactor, 5 series": (
        partial(DynamicFactor, k_factors=1, factor_order=2),
        5,
        [1, 0.8, 0.6, 0.5, 0.9, 1, 0.5, 0.8, 1.5, 0.7, 1.1, -0.3],
    ),
    "UnobservedComponents, level and cycle": (
        partial(UnobservedComponents, level="llevel", cycle=True, stochastic_cycle=True, damped_cycle=True),
        1,
        [1, 0.05, 0.5, 0.4, 0.9],
    ),
}


def compare(build: Callable[[], Any]) -> dict[str, float]:
    start = time.perf_counter()
    ours = se.fit(build())
    middle = time.perf_counter()
    theirs = build().fit(disp=False)
    seconds = middle - start, time.perf_counter() - middle
    found = {"ours, s": seconds[0], "theirs, s": seconds[1], "times faster": seconds[1] / seconds[0]}
    return found | {"llf": ours.llf, "above theirs": ours.llf - theirs.llf, "converged": ours.mle_retvals.converged}


def speed(rows: int, runs: int = 3) -> None:
    table = {}
    for name, (build, n, params) in MODELS.items():
        source = build(np.zeros((10, n)) if n > 1 else np.zeros(30))
        first = np.zeros(source.k_states)
        samples = [source.simulate(params, rows, initial_state=first, rng=seed) for seed in range(runs)]
        found = pd.DataFrame([compare(partial(build, y)) for y in samples])
        start = time.perf_counter()
        build(samples[0]).smooth(params, cov_type="none")
        table[name] = found.median().drop("llf").to_dict() | {"smoothing, s": time.perf_counter() - start}
        table[name]["least above"] = found["above theirs"].min()
    print(pd.DataFrame(table).T.round(3).to_string())


def published() -> None:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
    from published_models import MODELS as PUBLISHED

    table = pd.DataFrame({name: compare(build) for name, (build, _) in PUBLISHED.items()}).T.astype(float)
    table["above published"] = table.pop("llf") - [llf for _, llf in PUBLISHED.values()]
    print(table.round(4).to_string(), table.median().round(3), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"speed": speed, "published": published}[sys.argv[1]](*map(int, sys.argv[2:]))
