"""Simulations and impulse responses, which statsmodels computes within the sample of a covering model."""

from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

from statespace_em.base.specification import Future, covering, take_future
from statespace_em.data.arguments import check_count
from statespace_em.likelihood.representation import state_before
from statespace_em.parameters.coordinates import semidefinite_cholesky

if TYPE_CHECKING:
    from statespace_em.base.model import Model

SIMULATE_ARGUMENTS = ("measurement_shocks", "state_shocks", "initial_state", "anchor", "repetitions", "exog")


def simulate(model: "Model", params: np.ndarray, count: int, kwargs: dict[str, Any], given_past: bool) -> Any:
    """Simulate `count` rows of one series. If `given_past`, the first state is drawn given the data before it."""
    first = model._anchor(kwargs.pop("anchor", None))
    if given_past and not 0 <= first <= model.nobs:
        raise ValueError("anchor must lie within the sample or at its end")
    stop = first + check_count("nsimulations", count, 1)
    future, before = take_future(model, kwargs), 0
    is_constant = not (
        model._is_drifting or model.k_exog or model._varying_options() or model._options.get("trend") == "ct"
    )
    if given_past or not is_constant or future.exog is not None:
        model, before = covering(model, params, first * given_past, stop, future)
    if given_past and kwargs.get("initial_state") is None:
        mean, cov = _state_before(model, params, first - before)
        draws = kwargs["rng"].standard_normal((len(mean), kwargs.get("repetitions") or 1))
        kwargs["initial_state"] = mean[:, None] + semidefinite_cholesky(cov) @ draws
    return MLEModel.simulate(
        model._scratch(params), params, count, anchor=first - before, includes_fixed=True, **kwargs
    )


def _state_before(model: "Model", params: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments of the state at `row` given the rows before it. A diffuse first state is taken as smoothed."""
    if row == 0 and model._n_diffuse:
        return model._trace(params, "state")["state"][0], np.zeros((model.k_states, model.k_states))
    return state_before(*model._as_linear(params), model._initial, row)


def impulse_responses(model: "Model", params: np.ndarray, steps: int, impulse: Any, kwargs: dict[str, Any]) -> Any:
    """Return the responses of one series to a shock in the step that follows the row ``anchor``."""
    if isinstance(impulse, str):
        if impulse not in model._shock_names:
            raise ValueError(f"impulse must be a position or one of {model._shock_names}, not {impulse!r}")
        impulse = model._shock_names.index(impulse)
    anchor = kwargs.pop("anchor", None)
    first = model._anchor(anchor) - (isinstance(anchor, str) and anchor == "end")
    stop, given = first + check_count("steps", steps, 1) + 1, take_future(model, kwargs).options
    count, varying = max(stop - model.nobs, 0), model._varying_options()
    needed = {"transition", "transition_scale", "design"}
    is_shock_new = kwargs.get("orthogonalized") and first + 1 >= model.nobs and "state_cov" in varying
    if count and (model._is_drifting or is_shock_new or first >= model.nobs or needed & varying.keys()):
        # Inputs and later noise do not move a response, so any values serve for their new rows.
        options = {name: values[[-1] * count] for name, values in varying.items() if name not in needed}
        options |= {name: values[:count] for name, values in given.items() if name in needed}
        if is_shock_new:
            del options["state_cov"]
            options |= {
                name: v[np.minimum(np.arange(count), len(v) - 1)] for name, v in given.items() if name == "state_cov"
            }
        exog = np.zeros((count, model.k_exog)) if model.k_exog else None
        model = covering(model, params, 0, stop, Future(exog, options))[0]
    return MLEModel.impulse_responses(
        model._scratch(params), params, steps, impulse, anchor=first, includes_fixed=True, extend_model=False, **kwargs
    )
