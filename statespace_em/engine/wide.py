"""The engine for many channels with independent noise, at a cost that is linear in their number."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from statespace_em.engine.collapse import LOG_2PI, Collapsed, group_rows
from statespace_em.engine.dataset import Dataset
from statespace_em.engine.engine import FAILURES, LOGLIKE, MOMENTS, NOT_FINITE, Engine, Evaluation, Infeasible, Initial
from statespace_em.engine.layout import Layout, System

# A channel is kept out of the collapse once its signal outweighs its noise this much more than is usual.
_DOMINANT = 1e3
_MOST_BYTES = 1 << 30


def collapsing_pays(data: Dataset, k_states: int, k_loaded: int) -> bool:
    """Return whether channels with independent noise that see `k_loaded` states are better collapsed."""
    (rows, n), m = data.y.shape, k_states
    if not 0 < 2 * k_loaded + 8 <= n or data.varying.keys() & {"design", "obs_cov"} or 24 * rows * m * m > _MOST_BYTES:
        return False
    # Constant gains cost the same for any number of rows.
    is_steady = data.has_whole_rows and not data.varying and data.runs[:, 1].mean() > (24 if data.is_complete else 200)
    return not is_steady or (n + m) ** 2 * (3 * n + 100 * m) > rows * (n * (40 + 8 * m) + 8 * (m + 8) ** 3)


class _Split:
    """The channels that are collapsed, with zeros in their gaps, and the engine on them and the `kept` ones."""

    def __init__(self, data: Dataset, kept: np.ndarray, k_states: int, loaded: np.ndarray, **options: Any) -> None:
        self.kept, self.others = kept, np.delete(np.arange(data.y.shape[1]), kept)
        self.y = np.ascontiguousarray(data.y[:, self.others])
        self.gaps = np.isnan(self.y)
        self.y[self.gaps], rows = 0, ~self.gaps.all(axis=1)
        firsts, patterns = group_rows(np.packbits(self.gaps, axis=1), rows)
        self.masks, self.counts = 1.0 * ~self.gaps[firsts], len(self.y) - self.gaps.sum(axis=0)
        self.members = sparse.csr_array((1.0 * rows, (patterns, np.arange(len(rows)))))
        self.seen = 1.0 * ~self.gaps if self.gaps.any() else 1.0
        alone = Dataset(data.y[:, kept], data.u, data.starts, data.varying)
        self.small = Collapsed(alone, k_states, loaded, rows, patterns, **options)

    def residuals(self, coefs: np.ndarray, regressors: np.ndarray) -> np.ndarray:
        out = regressors @ coefs.T
        np.subtract(self.y, out, out=out)
        out *= self.seen
        return out


class WideEngine:
    """An `Engine` for a diagonal observation covariance, of which it reads and differentiates the diagonal alone.

    Channels without noise, or nearly so, cannot be divided by their variance. They go to the filter as they are.
    """

    def __init__(self, data: Dataset, k_states: int, initial: Initial, active_rows: int | None = None) -> None:
        self.data, self.layout, self.n_threads = data, Layout(k_states, data.y.shape[1], data.u.shape[1]), 1
        self._initial, self._active_rows = initial, active_rows
        self._splits: dict[bytes, _Split] = {}

    @cached_property
    def _dense(self) -> Engine:
        """For what has a matrix of channels by channels in each row."""
        return Engine(self.data, self.layout.k_states, self._initial)

    def _split(self, system: System) -> _Split:
        design, transition, noise = system.design, system.transition, system.obs_cov.diagonal()
        with np.errstate(all="ignore"):
            reach = system.state_cov + transition @ (system.state_cov + system.initial_cov) @ transition.T
            reach = reach + transition @ reach @ transition.T if reach.any() else np.eye(len(reach))
            ratios = np.where(noise > 1e-140, np.sum(design @ reach * design, axis=1) / noise, np.inf)
        usual = np.clip(np.partition(ratios, len(ratios) // 4)[len(ratios) // 4], 1, 1e12)
        kept, loaded = np.flatnonzero(~(ratios < _DOMINANT * usual)), np.flatnonzero(design.any(axis=0))
        loaded, key = loaded if len(loaded) else np.zeros(1, int), np.r_[kept, -1, loaded].tobytes()
        if key not in self._splits:
            if len(self._splits) > 1:
                del self._splits[next(iter(self._splits))]
            options = {"initial": self._initial, "active_rows": self._active_rows}
            self._splits[key] = _Split(self.data, kept, len(reach), loaded, **options)
        return self._splits[key]

    def _load(self, flat: np.ndarray) -> tuple[System, _Split, np.ndarray, np.ndarray]:
        """Collapse. Return the matrices, the split, the small engine's matrices and what each row adds to its term."""
        system, u = self.layout.unpack(flat), self.data.u
        if not (np.abs(system.obs_coef).max() < 1e100 and np.abs(system.obs_cov.diagonal()).max() < 1e150):
            raise Infeasible(FAILURES[NOT_FINITE])
        split = self._split(system)
        small, noise, size = split.small, system.obs_cov.diagonal()[split.others], len(split.small.loaded)
        for name in ("state_coef", "state_cov", "initial_mean", "initial_cov"):
            getattr(small.system, name)[:] = getattr(system, name)
        small.system.obs_coef[size:] = system.obs_coef[split.kept]
        small.system.obs_cov[size:, size:] = np.diag(system.obs_cov.diagonal()[split.kept])
        design, slopes = system.design[split.others][:, small.loaded], system.obs_input[split.others]
        weighted = design / noise[:, None]
        information = split.masks @ (weighted[:, :, None] * design[:, None]).reshape(len(design), size * size)
        centred = split.residuals(slopes, u) if slopes.size else split.y
        states = small.load(information.reshape(-1, size, size), centred @ weighted)[1]
        # What no state could explain is summed as it is, and not as a difference of large squares.
        rest = split.residuals(np.hstack([design, slopes]), np.hstack([states, u]))
        norms = (split.masks @ (np.log(noise) + LOG_2PI) - size * LOG_2PI)[small.patterns] * small.seen
        small.engine.n_threads = self.n_threads
        return system, split, small.system.pack(), -0.5 * (norms + np.square(rest, out=rest) @ (1 / noise))

    def evaluate(self, flat: np.ndarray, level: int = MOMENTS, check: bool = True) -> Evaluation:
        """Run the E-step, as `Engine.evaluate` does. Of ``obs_information`` it gives the diagonal."""
        system, split, reduced, terms = self._load(flat)
        (rows, n), m, small = self.data.y.shape, self.layout.k_states, split.small
        out = {} if level == LOGLIKE else {"state": np.empty((rows, m)), "state_cov": np.empty((rows, m, m))}
        found = small.engine.evaluate(reduced, level, check, out)
        # Of these large arrays of zeros only the diagonals are touched, so the rest takes neither time nor memory.
        whole, information = np.zeros(self.layout.size), np.zeros((n, n))
        if out:
            gradient, part = self.layout.unpack(whole), small.engine.layout.unpack(found.gradient)
            for name in ("state_coef", "state_cov", "initial_mean", "initial_cov"):
                getattr(gradient, name)[:] = getattr(part, name)
            kept, own, size = split.kept, split.others, len(small.loaded)
            gradient.obs_coef[kept], gradient.obs_cov[kept, kept] = part.obs_coef[size:], part.obs_cov.diagonal()[size:]
            information[kept, kept] = found.obs_information.diagonal()[size:]
            coefs, noise, regressors = (
                system.obs_coef[own],
                system.obs_cov[own, own],
                np.hstack([out["state"], self.data.u]),
            )
            errors = split.residuals(coefs, regressors)
            covs = split.masks.T @ (split.members @ out["state_cov"][:, small.loaded].reshape(rows, -1))
            pulled = np.einsum("ja,jab->jb", coefs[:, small.loaded], covs.reshape(len(own), size, m))
            gradient.obs_coef[own] = errors.T @ regressors / noise[:, None]
            gradient.design[own] -= pulled / noise[:, None]
            information[own, own] = (split.counts - np.sum(pulled * coefs[:, :m], axis=1) / noise) / noise
            gradient.obs_cov[own, own] = (np.einsum("tj,tj->j", errors, errors) / noise**2 - information[own, own]) / 2
            if not (np.isfinite(gradient.obs_coef).all() and np.isfinite(gradient.obs_cov.diagonal()).all()):
                raise Infeasible(FAILURES[NOT_FINITE])
        if not np.isfinite(llf := found.llf + float(terms.sum())):
            raise Infeasible(FAILURES[NOT_FINITE])
        return found._replace(llf=llf, path="collapsed", gradient=whole, obs_information=information)

    def trace(self, flat: np.ndarray, *names: str, check: bool = True) -> dict[str, np.ndarray]:
        """Return the named arrays, as `Engine.trace` does."""
        if "whitener" in names:
            return self._dense.trace(flat, *names, check=check)
        system, split, reduced, terms = self._load(flat)
        needs = {"forecast": ["predicted_state"], "signal": ["state"], "signal_var": ["state_cov"]}
        needs["standardized"] = ["predicted_state", "predicted_cov"]
        found = split.small.engine.trace(
            reduced, *{one for name in names for one in needs.get(name, [name])}, check=check
        )
        design, level = system.design, self.data.u @ system.obs_input.T
        makers = {
            "loglike": lambda: found["loglike"] + terms,
            "forecast": lambda: level + found["predicted_state"] @ design.T,
            "signal": lambda: level + found["state"] @ design.T,
            "signal_var": lambda: np.einsum("tab,ja,jb->tj", found["state_cov"], design, design, optimize=True),
            "standardized": lambda: _in_turn(
                system, self.data.y - level, found["predicted_state"], found["predicted_cov"]
            ),
        }
        return found | {name: makers[name]() for name in names if name in makers}

    def generate(self, flat: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Return the data whose standardized forecast errors are `draws`."""
        return self._dense.generate(flat, draws)

    def diffuse_information(self, flat: np.ndarray) -> np.ndarray:
        """Return the information about the diffuse states of x[1], summed over panels."""
        _, split, reduced, _ = self._load(flat)
        return split.small.engine.diffuse_information(reduced)

    def still_diffuse(self, flat: np.ndarray) -> np.ndarray:
        """Return a row for each diffuse direction of x[1] that the data leave undetermined."""
        _, split, reduced, _ = self._load(flat)
        return split.small.engine.still_diffuse(reduced)

    def stiffness(self, flat: np.ndarray) -> float:
        """Return about how many rounding errors an evaluation carries."""
        _, split, reduced, _ = self._load(flat)
        return split.small.engine.stiffness(reduced)


def _in_turn(system: System, y: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return the standardized forecast error of each channel given those before it, in all rows at once."""
    out, mean, cov = np.zeros(y.shape), mean.copy(), cov.copy()
    for j, (loading, noise) in enumerate(zip(system.design, system.obs_cov.diagonal(), strict=True)):
        seen, cross = ~np.isnan(y[:, j]), cov @ loading
        weight = seen / np.sqrt(np.where(seen, cross @ loading + noise, 1.0))
        out[:, j] = np.where(seen, y[:, j] - mean @ loading, 0.0) * weight
        cross *= weight[:, None]
        mean += cross * out[:, j, None]
        cov -= cross[:, :, None] * cross[:, None]
    return out
