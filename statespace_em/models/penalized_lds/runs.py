"""One run of EM on wide data, and the limits on what can be run."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statespace_em.data.checks import check_memory
from statespace_em.engine import Infeasible
from statespace_em.models.penalized_lds.channels import BLOCK_CELLS, WideData
from statespace_em.models.penalized_lds.collapse import filter_storage
from statespace_em.models.penalized_lds.em import Float32EM, PenalizedEM
from statespace_em.models.penalized_lds.parameters import Shape
from statespace_em.models.penalized_lds.products import suits_float32
from statespace_em.models.penalized_lds.starts import EXACT_UP_TO, SCREE_LENGTH
from statespace_em.models.penalized_lds.threads import using_threads
from statespace_em.optimize.em import run_em
from statespace_em.optimize.outcomes import Run

# SQUAREM holds about ten parameter vectors. `fit` goes without it when they are longer than this.
_LONGEST_ACCELERATED = 1 << 21
# Most steps on the basis of the states in one M-step of `fit`, which aims at few iterations.
_THOROUGH = 400


class Settings(NamedTuple):
    """The arguments of `run_em`, and the effort of the M-step."""

    maxiter: int
    tol: float
    criterion: str
    acceleration: str | None
    basis_steps: int


def fit_settings(shape: Shape, maxiter: int, tol: float) -> Settings:
    """Return the settings that reach the optimum soonest without holding much more than the data."""
    return Settings(maxiter, tol, "loglike", "squarem" if shape.size <= _LONGEST_ACCELERATED else None, _THOROUGH)


def quick_steps(wide: WideData, k_states: int) -> int:
    """Return a number of steps on the basis that adds little to the cost of an iteration."""
    return int(np.clip((wide.n_rows * wide.n_channels + 1e6) / (100 * k_states**2), 3, 20))


def _joined(coarse: Run, exact: Run, maxiter: int) -> Run | None:
    """Join two runs, with the outcome of `exact`; None if that does not confirm the last gain of `coarse`."""
    if exact.em_llf[0] - exact.em_penalty[0] < coarse.em_llf[-2] - coarse.em_penalty[-2]:
        return None
    reason = exact.reason.replace(f"maxiter={exact.iterations}", f"maxiter={maxiter}")
    total = coarse.iterations + exact.iterations
    reason = reason.replace(f"iteration {exact.iterations + 1}:", f"iteration {total + 1}:")
    llf, penalty = [*coarse.em_llf[:-1], *exact.em_llf], [*coarse.em_penalty[:-1], *exact.em_penalty]
    return replace(exact, em_llf=llf, em_penalty=penalty, iterations=len(llf) - 1, reason=reason)


def run(wide: WideData, k_states: int, l1: float, l2: float, start: np.ndarray, settings: Settings) -> tuple[Run, int]:
    """Run EM, in float32 while its gains exceed the rounding. Return the run and its iterations in float32."""
    maxiter, tol, criterion, acceleration, basis_steps = settings

    def run_in(kind: type[PenalizedEM], params: np.ndarray, most: int) -> Run:
        steps = kind(wide, k_states, l1, l2, basis_steps, tol if criterion == "loglike" else 0.0)
        return run_em(steps, params, most, tol, criterion, acceleration)

    def mixed() -> tuple[Run, int] | None:
        coarse = run_in(Float32EM, start, maxiter)
        if not coarse.iterations:
            return None
        whole = _joined(coarse, run_in(PenalizedEM, coarse.params, maxiter - coarse.iterations), maxiter)
        return None if whole is None else (whole, coarse.iterations)

    with using_threads(wide.cells):
        with suppress(Infeasible):
            if maxiter and suits_float32(wide) and (found := mixed()):
                return found
        try:
            return run_in(PenalizedEM, start, maxiter), 0
        except Infeasible as error:
            raise ValueError(f"the likelihood does not exist at the start: {error}") from None


def capacity(wide: WideData) -> int:
    """Return the most states that the data can carry: their VAR must leave a residual."""
    return min(wide.n_channels, int(wide.seen_rows.sum()) - (len(wide.starts) - 1) - wide.u.shape[1] - 1)


def check_capacity(wide: WideData, k_states: int, what: str = "endog") -> None:
    """Refuse more states than the data can carry."""
    most, rows = capacity(wide), int(wide.seen_rows.sum())
    if most < 1 and len(wide.starts) > 2:
        raise ValueError(
            f"too few rows: {what} has {rows} with observations in {len(wide.starts) - 1} panels, and one state "
            f"needs {wide.u.shape[1] + 2} beyond the first of each panel. Use longer panels"
        )
    if most < 1:
        raise ValueError(f"too few rows: {what} has {rows} with observations, and one state needs {rows + 1 - most}")
    if k_states > most:
        raise ValueError(
            f"k_states={k_states} is more than the data can carry: {what} has {rows} rows with observations and "
            f"{wide.n_channels} varying channels, which allow at most k_states={most}. Time must run down the rows"
        )


def check_workspace(
    n_rows: int, n_channels: int, k_states: int, has_gaps: bool, vectors: int = 5, threads: int = 1
) -> None:
    """Refuse a fit that needs too much memory beside the data, when it holds so many parameter `vectors`."""
    m, side = k_states, min(n_rows, n_channels)
    svd = side**2 if side <= EXACT_UP_TO else n_rows * (max(m, SCREE_LENGTH) + 20)
    cells = vectors * Shape(m, n_channels, 2).size + 40 * n_channels + 3 * svd
    cells += 20 * n_rows * m + (300 + 4 * n_rows**0.5) * m * m
    cells += threads * (6 * max(BLOCK_CELLS, 16 * n_rows) + 2 * svd + 2 * n_rows * m)
    if has_gaps:
        cells += (vectors + 3) * n_rows * m * m + n_rows * n_channels / 32
    what = f"PenalizedLDS with {n_channels:,} channels, {n_rows:,} rows and {k_states:,} states"
    advice = "Use fewer states, channels or rows" + (", or a lower n_jobs." if threads > 1 else ".")
    check_memory(8 * cells + filter_storage(n_rows, m, has_gaps), what + " and gaps" * has_gaps, advice)
