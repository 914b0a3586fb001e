"""Processes from Mader et al. (2014) that several test modules use."""

import numpy as np
import pandas as pd

import statespace_em as se

EQ_42 = np.array([[[1.3, 0.3], [0, 1.7]], [[-0.8, 0], [0, -0.8]]])
EQ_37 = np.array([[[0.9, 0], [0.35, 0.7]], [[-0.5, 0.1], [0.2, -0.3]], [[0, 0.15], [-0.25, -0.4]]])


def monthly(nobs=400, seed=0, ratio=0.2):
    """Eq. 42 as channels a and b on a monthly calendar."""
    frame = se.simulate.noisy_var(EQ_42, nobs, ratio, rng=seed)
    return frame.set_axis(["a", "b"], axis=1).set_axis(pd.date_range("1980-01-01", periods=nobs, freq="MS"))


def with_gaps(frame, share=0.1, seed=0):
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < share)


def true_start(model, coefs, ratio):
    """The generating parameters of se.simulate.noisy_var, for a default EmbeddedVAR."""
    n = coefs.shape[1]
    variance = np.nanvar(model.endog, axis=0) * ratio / (1 + ratio)
    return np.r_[np.zeros(n), np.hstack(coefs).ravel(), np.eye(n)[np.tril_indices(n)], variance]
