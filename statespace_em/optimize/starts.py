"""From a model's endless starts, or the user's one, to the feasible starts of a search."""

from collections.abc import Iterable
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from statespace_em.engine import Infeasible, serial_blas
from statespace_em.optimize.multistart import Plan
from statespace_em.runtime.parallel import Seed, as_generator

if TYPE_CHECKING:
    from statespace_em.base.model import Model


def plan_starts(model: "Model", count: int, rng: Seed, is_default: bool) -> Plan:
    """Draw `count` starts. A default search takes the model's scouts first, and holds the others in reserve."""
    scouts = min(count, model._n_scouts or count) if is_default else count
    with serial_blas():
        source = model._starts(as_generator(rng))
        starts, reasons = _feasible(model, islice(source, scouts))
        if not starts:
            starts = _feasible(model, [*islice(source, max(model._n_starts - scouts, 0)), *model._cautious_starts()])[0]
    if not starts:
        raise ValueError(f"the likelihood does not exist at the starting parameters: {reasons[0]}")
    reserve = (lambda: _feasible(model, islice(source, count - scouts))[0]) if count > scouts else None
    further = (lambda more: _feasible(model, islice(source, more))[0]) if is_default and model._n_scouts else None
    return Plan(starts, reserve, is_default, further if count > 1 else None)


def _feasible(model: "Model", starts: Iterable[np.ndarray]) -> tuple[list[np.ndarray], list[str]]:
    """Return the free parameters of the starts at which the likelihood exists, and why it does not at the others."""
    problem, free, usable, reasons = model._objective(model._fixed), model._free(), [], []
    for start in [start[free] for start in starts]:
        try:
            problem.score(start)
            usable.append(start)
        except Infeasible as error:
            reasons.append(str(error))
    return usable, reasons


def given_start(model: "Model", start_params: ArrayLike, transformed: bool = True) -> np.ndarray:
    """Return the free parameters of the user's start, or say what is wrong with it."""
    start = model._read_params(start_params, transformed, name="start_params")
    problem, names = model._problem(), model.param_names
    try:
        problem.score(start)
    except Infeasible as error:
        negative = [names[i] for i in problem.coordinates.roots if start[i] < 0 and "var" in names[i]]
        detail = f" ({negative[0]} is a negative variance)" if negative else ""
        raise ValueError(f"start_params is not a valid start: {error}{detail}") from None
    return start[model._free()]
