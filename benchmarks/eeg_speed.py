"""fit() plus rpdc() on real EEG over statsmodels' VAR.fit, on one thread; each case in a process of its own.

Usage: python benchmarks/eeg_speed.py [band] [exact] [wide] [no_noise] [choices] [spectral_start] [gaps] [filtered]
[interrupt] [wide_noisy]     (needs STATESPACE_EM_DATA)

Without an argument all run but `wide_noisy`, which takes an hour or more by itself. The rest take about that together.
"""

import _thread
import re
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from common import best_time, race
from recordings import FS, RECORDINGS, montage, recording
from scipy import signal, stats
from statsmodels.tsa.api import VAR
from threadpoolctl import threadpool_limits

import statespace_em as se

BANDS = ((1, 40), (1, 30), (4, 25))


def measure(y: np.ndarray, order: int, options: dict[str, Any], fitting: dict[str, Any]) -> str:
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    start = time.perf_counter()
    results = se.EmbeddedVAR(y, order, **options).fit(disp=False, **fitting)
    pvalues = 0.0 if results.cov_type == "none" else results.rpdc().pvalue
    ours = time.perf_counter() - start
    peak = int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1e6
    peer, found = best_time(lambda: VAR(y).fit(order)), results.mle_retvals
    return (
        f"{ours:.1f} s, {ours / peer:.0f}x least squares' {peer:.2f} s; peak {peak:.2f} GB; llf {results.llf:.2f}; "
        f"{found['iterations']} iterations; converged {found['converged']}; finite {np.isfinite(pvalues).all()}"
    )


def report(label: str, y: np.ndarray, order: int, fitting: dict[str, Any] | None = None, **options: Any) -> None:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        print(
            f"{label}, {y.shape[1]} channels, order {order}, {options | (fitting or {})}:",
            pool.submit(measure, y, order, options, fitting or {}).result(),
        )


def band() -> None:
    for channels in (8, 19, 32):
        for name in RECORDINGS:
            report(name, montage(name, channels), 10, prior_sd=0.5, passband="auto", fs=FS)


def exact() -> None:
    for channels in (8, 32):
        for name in RECORDINGS:
            report(name, montage(name, channels), 10, prior_sd=0.5)


def wide(obs_cov: str = "zero") -> None:
    report("BCI2000", montage("BCI2000", 64), 10, obs_cov=obs_cov, prior_sd=0.5, passband="auto", fs=FS)


def wide_noisy() -> None:
    wide("diagonal")


def choices() -> None:
    """Fit 40 random choices of 8 channels at 64 Hz after a 1 Hz high-pass, without and with noise in four of them."""
    for name in RECORDINGS:
        y = signal.decimate(recording(name), 2, axis=0, ftype="fir")[20:-20]
        y = stats.zscore(signal.sosfiltfilt(signal.butter(2, 1, "high", fs=64, output="sos"), y, axis=0))[:3803]
        for passband in ((1.5, 30), None):
            seconds, converged = np.empty((2, 40, 2))
            for seed, is_noisy in np.ndindex(seconds.shape):
                rng = np.random.default_rng(seed)
                own = y[:, rng.choice(y.shape[1], 8, replace=False)]
                own[:, ::2] += is_noisy * 0.3**0.5 * rng.standard_normal((len(y), 4))
                start = time.process_time()
                found = se.EmbeddedVAR(own, 8, prior_sd=0.5, passband=passband, fs=64).fit(disp=False).mle_retvals
                seconds[seed, is_noisy], converged[seed, is_noisy] = time.process_time() - start, found["converged"]
            print(
                f"{name}, passband={passband}, without and with noise: median {np.median(seconds, axis=0).round(2)} s, "
                f"longest {seconds.max(axis=0).round(2)} s, {seconds.max() / np.median(seconds):.1f} times the "
                f"median of all; converged {converged.sum(axis=0)}"
            )


def spectral_start() -> None:
    """Start the exact fit from the maximum of Whittle's likelihood over all frequencies."""
    for name in RECORDINGS:
        y, options = montage(name, 12), {"disp": False, "return_params": True}
        exact, whole = (se.EmbeddedVAR(y, 10, prior_sd=0.5, passband=band) for band in (None, (0, 0.5)))
        usual, started = race(
            partial(exact.fit, **options),
            lambda e=exact, w=whole, y=y, o=options: e.fit(np.r_[y.mean(axis=0), w.fit(**o)], **o),
            least=1,
        )
        print(f"{name}, 12 channels: {usual:.1f} s from the usual start, and {started:.1f} s by way of the spectrum")


def no_noise() -> None:
    report("EEGLAB", montage("EEGLAB", 32), 10, obs_cov="zero")
    report("BCI2000", montage("BCI2000", 64), 10, obs_cov="zero")
    long = se.simulate.noisy_var([1.2 * np.eye(10), -0.7 * np.eye(10)], 80_000, 0.2, rng=0).to_numpy()
    report("80,000 simulated rows", long, 50, obs_cov="zero")


def gaps() -> None:
    for name in RECORDINGS:
        for channels, order in ((3, 2), (4, 5), (8, 10), (19, 10)):
            y = montage(name, channels)
            cut = np.where(np.isin(np.arange(len(y)) // FS, [20, 55, 90])[:, None], np.nan, y)
            models = [se.EmbeddedVAR(data, order) for data in (y, cut)]
            params, rng = models[0].start_params, np.random.default_rng(0)
            # Each call gets a point of its own, since a large model remembers its last one.
            times = race(*(lambda m=m, p=params, r=rng: m.score(p * (1 + 1e-9 * r.random())) for m in models))
            print(
                f"{name}, {channels} channels, order {order}: a score takes {1e3 * times[0]:.2f} ms, and "
                f"{times[1] / times[0]:.1f}x that with three one-second gaps"
            )


def band_passed(name: str, band: tuple[int, int], kind: str) -> np.ndarray:
    y = montage(name, 4, 15_600)
    if kind == "FIR":
        return signal.fftconvolve(y, signal.firwin(421, band, pass_zero=False, fs=FS)[:, None], "valid", axes=0)[
            :15_000
        ]
    return signal.sosfiltfilt(signal.butter(4, band, "bandpass", fs=FS, output="sos"), y, axis=0)[300:-300]


def filtered() -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
    from precise import precise_loglike

    for name in RECORDINGS:
        for kind, band, order in ((k, b, p) for k in ("FIR", "Butterworth") for b in BANDS for p in (5, 10, 15)):
            y = band_passed(name, band, kind)
            peer, model = VAR(y).fit(order, trend="n"), se.EmbeddedVAR(y, order, trend="n")
            coefs, cov = np.hstack(peer.coefs), peer.sigma_u_mle
            right = precise_loglike(y, coefs, cov, np.zeros((4, 4)))
            error = model.loglike(np.r_[coefs.ravel(), cov[np.tril_indices(4)], np.zeros(4)]) - right
            start = time.perf_counter()
            results = model.fit(disp=False)
            print(
                f"{name}, {kind} {band}, order {order}: off by {abs(error):.0e}; fit gains {results.llf - right:.2f}, "
                f"converged {results.mle_retvals['converged']}, in {time.perf_counter() - start:.1f} s"
            )


def delay(model: se.EmbeddedVAR, after: float) -> float:
    """Return how long Ctrl-C takes to act, if it is pressed that many seconds into a fit."""
    timer, start = threading.Timer(after, _thread.interrupt_main), time.perf_counter()
    timer.start()
    try:
        model.fit(disp=False)
        timer.join()
        time.sleep(1)
    except KeyboardInterrupt:
        pass
    return time.perf_counter() - start - after


def interrupt() -> None:
    scattered = montage("EEGLAB", 32)
    scattered[::50, 0] = np.nan
    cases = {
        "32 channels": (montage("EEGLAB", 32), 10, {"prior_sd": 0.5}, (1, 5, 20, 30, 45)),
        "32 channels with scattered gaps": (scattered, 10, {"prior_sd": 0.5}, (2, 5, 11)),
        "64 channels at order 20": (montage("BCI2000", 64), 20, {"obs_cov": "zero"}, (1, 3, 6, 10, 15, 20)),
    }
    for label, (y, order, options, moments) in cases.items():
        delays = [delay(se.EmbeddedVAR(y, order, **options), after) for after in moments]
        print(f"{label}: Ctrl-C acts within {max(delays):.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    for study in [globals()[name] for name in sys.argv[1:]] or (
        band,
        exact,
        wide,
        no_noise,
        choices,
        spectral_start,
        gaps,
        filtered,
        interrupt,
    ):
        study()
