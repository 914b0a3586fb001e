"""A statsmodels model's parameters as the engine's matrices: what the recorded and the general route share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import linalg
from statsmodels.tsa.statespace.mlemodel import MLEModel

from statespace_em.engine import Dataset, Infeasible, Layout

MATRICES = ("design", "obs_cov", "transition", "selection", "state_cov")
INTERCEPTS = ("state_intercept", "obs_intercept")


def refusal(model: MLEModel, reason: str) -> ValueError:
    """Return the error for a model that the engine cannot reproduce."""
    return ValueError(f"the engine cannot fit this {type(model).__name__}: {reason}. Use the model's own fit()")


@contextmanager
def feasibly() -> Iterator[None]:
    """Turn the errors that a model's code raises outside its domain into `Infeasible`."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (np.linalg.LinAlgError, ValueError, OverflowError, ZeroDivisionError) as error:
        raise Infeasible(str(error)) from None


def free_positions(model: MLEModel) -> np.ndarray:
    """Return the positions of the parameters that are not fixed."""
    return np.array(model._free_params_index if model._has_fixed_params else range(len(model.param_names)), dtype=int)


def has_scale(model: MLEModel) -> bool:
    """Return whether a scale is concentrated out. It then follows the parameters, and its root their coordinates."""
    return bool(model.ssm.filter_concentrated)


def constrain(model: MLEModel, x: np.ndarray) -> np.ndarray:
    """Return all the parameters, from the unconstrained values of those that are free."""
    params = model.handle_params(x[: len(x) - has_scale(model)].copy(), transformed=False)
    return np.append(params, x[-1] ** 2) if has_scale(model) else np.asarray(params)


def update(model: MLEModel, params: np.ndarray) -> None:
    """Write the model's matrices."""
    own = params[: len(params) - has_scale(model)].copy()
    model.update(own, transformed=True, includes_fixed=True, complex_step=np.iscomplexobj(params))


def stored(model: MLEModel, name: str) -> np.ndarray:
    """Return a matrix or intercept as statsmodels holds it: with time last, of length one if it is constant."""
    return getattr(model.ssm, name)


def initial_blocks(start: Any, states: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield the states and the ``Initialization`` of each block of `start` that is of one kind."""
    states = np.arange(start.k_states) if states is None else states
    if start.initialization_type is not None:
        yield states, start
    else:
        for own, block in start.blocks.items():
            yield from initial_blocks(block, states[list(own)])


def initial_kinds(start: Any) -> np.ndarray:
    """Return the kind of each state's initialization, in statsmodels' words."""
    kinds = np.full(start.k_states, None)
    for states, block in initial_blocks(start):
        kinds[states] = block.initialization_type
    return kinds


def noise_variance(model: MLEModel) -> float:
    """Return the largest variance of a disturbance in the first row."""
    return float(max(np.abs(stored(model, name)[..., 0]).max(initial=0) for name in ("state_cov", "obs_cov")))


class Rows:
    """The rows of `model` from `first` on, as the engine takes them.

    What varies with time is found by updating the model at generic `points`, two more than it has parameters.

    Attributes
    ----------
    data : Dataset
        Its inputs are orthogonal series, a constant first, of which the intercepts are always a combination.
    layout : Layout
        The positions of the matrices in the engine's vector.
    """

    def __init__(self, model: MLEModel, points: Sequence[np.ndarray] | np.ndarray, first: int = 0) -> None:
        self._own = np.arange(first, model.nobs)
        # statsmodels' state equation at t is the step to t + 1. A stationary first row has the mean of the first step.
        self._before = np.maximum(self._own - 1, 0)
        update(model, points[0])
        varying = self._varying(model)
        update(model, points[1])
        later = self._varying(model)
        for name in varying | later:
            if not np.array_equal(varying.get(name, ()), later.get(name, ())):
                raise refusal(model, f"its {name} both varies with time and depends on the parameters")
            if has_scale(model) and name.endswith("_cov"):
                raise refusal(model, f"its {name} varies with time, and its scale is concentrated out")
        basis = self._span(model, points[2:])
        count = basis.shape[1]
        self._pivots = linalg.qr(basis.T, mode="r", pivoting=True)[1][:count] if count > 1 else np.zeros(1, int)
        self._weights = np.linalg.inv(basis[self._pivots]).T
        self.data = Dataset(model.ssm.endog.T[first:].real, basis, varying=varying)
        self.layout = Layout(model.ssm.k_states, model.ssm.k_endog, count)

    def _read(self, model: MLEModel, name: str, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return a matrix with the engine's rows first, or with one row if it is constant."""
        values = stored(model, name)
        if values.shape[-1] > 1:
            values = values[..., (self._own if name in ("design", "obs_cov", "obs_intercept") else self._before)[which]]
        return values.transpose(-1, *range(values.ndim - 1))

    def _varying(self, model: MLEModel) -> dict[str, np.ndarray]:
        if all(stored(model, name).shape[-1] == 1 for name in MATRICES):
            return {}
        found = {name: self._read(model, name).real for name in MATRICES}
        selection = found.pop("selection")
        found["state_cov"] = selection @ found["state_cov"] @ selection.mT
        return {name: values for name, values in found.items() if len(values) > 1}

    def _span(self, model: MLEModel, points: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        basis = np.ones((len(self._own), 1))
        for params in points:
            before = basis.shape[1]
            for path in (path.real for name in INTERCEPTS for path in self._read(model, name).T if len(path) > 1):
                rest = path - basis @ (path @ basis) / len(path)
                if (size := np.linalg.norm(rest)) > 1e-11 * np.linalg.norm(path):
                    rest -= basis @ (rest @ basis) / len(path)
                    basis = np.c_[basis, rest * np.sqrt(len(path)) / size]
            if basis.shape[1] == before:
                return basis
            update(model, params)
        raise refusal(model, "its intercepts vary with time, and not as a regression on fixed series")

    def _coefs(self, model: MLEModel, name: str) -> np.ndarray:
        values = self._read(model, name, self._pivots).T
        return values @ (self._weights if values.shape[1] > 1 else np.eye(1, len(self._weights)))

    def matrices(self, model: MLEModel) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the first four matrices of a `System`. The engine reads one that varies from the data instead."""
        design, obs_cov, transition, selection, state_cov = (stored(model, name)[..., 0] for name in MATRICES)
        return (
            np.concatenate([transition, self._coefs(model, "state_intercept")], axis=1),
            np.concatenate([design, self._coefs(model, "obs_intercept")], axis=1),
            selection.dot(state_cov).dot(selection.T),
            obs_cov,
        )
