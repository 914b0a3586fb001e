"""Simulated data that several test modules use. The equation numbers are those of Mader et al. (2014)."""

import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata

import statespace_em as se

EQ_42 = np.array([[[1.3, 0.3], [0, 1.7]], [[-0.8, 0], [0, -0.8]]])
EQ_37 = np.array([[[0.9, 0], [0.35, 0.7]], [[-0.5, 0.1], [0.2, -0.3]], [[0, 0.15], [-0.25, -0.4]]])


def monthly(nobs=400, seed=0, ratio=0.2):
    """Eq. 42 as channels a and b on a monthly calendar."""
    frame = se.simulate.noisy_var(EQ_42, nobs, ratio, rng=seed)
    unit = {"unit": "us"} if nobs > 3000 else {}  # pandas 2's nanoseconds end in the year 2262
    return frame.set_axis(["a", "b"], axis=1).set_axis(pd.date_range("1980-01-01", periods=nobs, freq="MS", **unit))


def with_gaps(frame, share=0.1, seed=0):
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < share)


def true_start(model, coefs, ratio):
    """The generating parameters of se.simulate.noisy_var, for a default EmbeddedVAR."""
    n = coefs.shape[1]
    variance = np.nanvar(model.endog, axis=0) * ratio / (1 + ratio)
    return np.r_[np.zeros(n), np.hstack(coefs).ravel(), np.eye(n)[np.tril_indices(n)], variance]


def mixture(nobs=400, seed=0):
    mixing = [[2, 0.5], [-1, 1], [1, 1]]
    data = se.simulate.arma_mixture([[1.2, -0.7], [-0.8, -0.5]], [[0.3], [-0.4]], mixing, nobs, 0.7, rng=seed)
    return data.observed.set_axis(list("abc"), axis=1).set_axis(pd.date_range("2000", periods=nobs, freq="D"))


def drifting(nobs=300, ratio=0.1, seed=0):
    coefs = np.tile([[[0.9, 0], [0, 1.2]], [[-0.6, 0], [0, -0.7]]], (nobs, 1, 1, 1))
    coefs[:, 0, 0, 1] = np.linspace(-0.6, 0.6, nobs)
    frame = se.simulate.time_varying_var(coefs, ratio, rng=seed) + np.array([5, -2])
    return frame.set_axis(["a", "b"], axis=1).set_axis(pd.date_range("1990-01-01", periods=nobs, freq="MS"))


def wide():
    y = np.round(10 * se.simulate.sparse_lds(14, 2, 60, radius=0.7, smooth=False, rng=0).endog)
    return pd.DataFrame(y, pd.bdate_range("2020-01-01", periods=60, name="day"), [f"v{j}" for j in range(14)])


def first_order(nobs=400):
    frame = se.simulate.noisy_var([[[0.8, 0.2], [-0.3, 0.8]]], nobs, 0.5, rng=0)
    return frame.set_axis(["a", "b"], axis=1).set_axis(pd.period_range("1920Q1", periods=nobs, freq="Q"))


def chain(channels, rows, ratio, seed=0):
    """Oscillators, each of which drives the next."""
    angles = np.linspace(0.4, 2.2, channels)
    coefs = [np.diag(1.7 * np.cos(angles)) + 0.2 * np.eye(channels, k=-1), -0.72 * np.eye(channels)]
    return se.simulate.noisy_var(coefs, rows, ratio, rng=seed)


def us_economy():
    macro = macrodata.load_pandas().data
    series = {
        "growth": 400 * np.log(macro["realgdp"]).diff(),
        "inflation": macro["infl"],
        "interest": macro["tbilrate"],
    }
    return pd.DataFrame(series).set_axis(pd.period_range("1959Q1", periods=len(macro), freq="Q"))[1:]
