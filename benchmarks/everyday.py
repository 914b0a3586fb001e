"""The README's table: default fits at everyday sizes, beside the fastest peer in statsmodels or base R.

Usage: python benchmarks/everyday.py [us] [oscillators] [factors] [univariate] [least_squares] [diaries]

It needs STATESPACE_EM_DATA, and Rscript on the path. `oscillators` and `diaries` take minutes, and the rest seconds.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import partial

import whole_fits
from multilevel import mixed_regressions
from recordings import FS, montage
from statsmodels.tsa.api import VAR, VARMAX
from statsmodels_models import compare, fastest, in_r, real_models
from tables import read, us_economy
from threadpoolctl import threadpool_limits
from wide_factors import against_statsmodels, euro_panel

import statespace_em as se

# The task, our seconds, the peer, its seconds, and the ratio.
Row = tuple[str, float, str, float, float]
US = us_economy()[["inflation", "unemployment", "interest"]].to_numpy()
repeated = partial(fastest, least=3, seconds=1.0)


def row(task: str, peer: str, ours: float, theirs: float, gain: float = 0.0) -> Row:
    if gain < -0.01:
        raise SystemExit(f"{task}: our log-likelihood is {-gain} below the peer's")
    return task, ours, peer, theirs, theirs / ours


def us() -> Iterator[Row]:
    seconds, (ours, theirs) = repeated(
        lambda: se.EmbeddedVAR(US).fit(), lambda: VARMAX(US, measurement_error=True).fit(maxiter=5000, disp=False)
    )
    yield row("VAR with noise: 3 US series, 202 rows", "`VARMAX`", *seconds, ours.llf - theirs.llf)


def oscillators() -> Iterator[Row]:
    ours, theirs, ratio, _ = whole_fits.varmax().median()
    yield "VAR with noise: oscillators, 2,000 rows", ours, "`VARMAX`", theirs, ratio


def own_model(task: str, name: str) -> Row:
    """Fit a model of statsmodels by ``se.fit``, by its own ``fit``, and in R if that has it."""
    build = real_models()[name]
    found = compare(build, least=3, seconds=1.0)
    peers = [(found["model.fit, ms"] / 1e3, f"`{build.func.__name__}`", found["above model.fit"])]
    if by_r := in_r(build()):
        peers.append((by_r[0], "R", found["llf"] - by_r[1]))
    seconds, peer, gain = min(peers)
    return row(task, peer, found["se.fit, ms"] / 1e3, seconds, gain)


def factors() -> Iterator[Row]:
    yield own_model("One factor: 4 US series, 202 rows", "Four growth rates, one factor")
    found = against_statsmodels(euro_panel(), 3)
    seconds, gain = (found["seconds"], found["seconds"] * found["times faster"]), found["llf"] - found["their llf"]
    yield row("Three factors: 92 euro-area series, 356 rows", "`DynamicFactorMQ`", *seconds, gain)


def univariate() -> Iterator[Row]:
    yield own_model("Trend and seasonal, 257 rows", "Equipment orders, trend and seasonal")
    yield own_model("Airline model, 144 rows", "Air passengers, airline")
    yield own_model("ARIMA(1, 1, 1), 100 rows", "Nile, ARIMA(1, 1, 1)")


def least_squares() -> Iterator[Row]:
    eeg = montage("EEGLAB", 8, 60 * FS)
    for task, y, order, options in (
        ("VAR without noise: 3 US series, 202 rows", US, 1, {"obs_cov": "zero"}),
        ("A minute of EEG: 8 channels, order 10", eeg, 10, {"prior_sd": 0.5}),
    ):
        seconds, _ = repeated(
            lambda y=y, order=order, options=options: se.EmbeddedVAR(y, order, **options).fit().bse,
            lambda y=y, order=order: VAR(y).fit(order).bse,
        )
        yield row(task, "Least squares", *seconds)


def diaries() -> Iterator[Row]:
    table = read("esm_bringmann2013").set_index(["subject", "period", "day", "beep"])
    seconds, _ = fastest(lambda: se.MultilevelVAR(table, obs_cov="zero").fit(), lambda: mixed_regressions(table))
    yield row("Diaries: 129 subjects, 6 ratings", "`MixedLM`", *seconds)


def rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 9.95 else f"{value:.1f}"


def duration(seconds: float) -> str:
    return f"{rounded(seconds)} s" if seconds >= 1 else f"{rounded(1e3 * seconds)} ms"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (us, oscillators, factors, univariate, least_squares, diaries)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            for task, ours, peer, theirs, ratio in parts[name]():
                verdict = f"{rounded(ratio)} times faster" if ratio >= 1 else f"**{rounded(1 / ratio)} times slower**"
                print(f"| {task} | {duration(ours)} | {peer} | {duration(theirs)} | {verdict} |", flush=True)
