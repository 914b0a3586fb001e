"""Points at which a linear model's likelihood is unbounded, or that its coordinates cannot leave."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from statespace_em.engine import GRADIENT, Engine, Infeasible, Initial, WideEngine, states_of
from statespace_em.numerics.linalg import inverse_root
from statespace_em.parameters.structure import EQUATIONS, Structure

# Makes the engine ready for some parameters, and returns their packed matrices.
Load = Callable[[np.ndarray], np.ndarray]
# A diffuse state is hidden once the information about it has fallen to this share. No regular maximum comes near it.
_HIDDEN = 1e-7
# A forecast is exact once the information about a channel has grown by this factor, which is near rounding.
_EXACT = 1e11
# The starts against which a hidden state is judged. One may hide it too by chance; three do not.
_COMPARED = 3


def can_degenerate(structure: Structure, initial: Initial) -> bool:
    """Return whether x[0] is estimated, or a free transition or design could hide a diffuse state."""
    patterns, is_diffuse = structure.patterns, states_of("diffuse", initial, structure.layout.k_states).any()
    can_hide = is_diffuse and max(patterns.transition.max(), patterns.design.max()) >= 0
    return bool(can_hide or patterns.initial_mean.max() >= 0)


def why_degenerate(
    structure: Structure,
    initial: Initial,
    engine: Engine | WideEngine,
    load: Load,
    params: np.ndarray,
    starts: Sequence[np.ndarray],
) -> str | None:
    """Return the reason why a run from `starts` has ended where the likelihood is unbounded, if it has."""
    if structure.patterns.initial_mean.max() >= 0:
        now, before = (engine.evaluate(load(at), GRADIENT).obs_information for at in (params, starts[0]))
        if (now.diagonal() > _EXACT * before.diagonal()).any():
            return (
                "the likelihood grows without bound as a variance vanishes and the estimated x[0] fits a first row "
                "exactly. Choose another initial_state"
            )
    is_diffuse = states_of("diffuse", initial, structure.layout.k_states).any()
    if is_diffuse and _hides_state(structure, engine, load, params, starts[:_COMPARED]):
        return (
            "under a diffuse initial state the likelihood grows without bound as the transition or design hides part "
            'of it from the data. Choose initial_state="estimated" or "stationary"'
        )
    return None


def _hides_state(
    structure: Structure, engine: Engine | WideEngine, load: Load, params: np.ndarray, starts: Sequence[np.ndarray]
) -> bool:
    """Return whether the transition and design hide a diffuse state that those of one of the `starts` showed."""
    moving = np.setdiff1d(np.r_[structure.patterns.transition.ravel(), structure.patterns.design.ravel()], -1)
    if not len(moving):
        return False
    moving, information = np.union1d(moving, structure.summed), engine.diffuse_information(load(params))
    for start in starts:
        other = params.copy()
        other[moving] = start[moving]
        with suppress(Infeasible):
            # A ratio of two informations depends on neither the units nor the offsets of the states.
            root = inverse_root(engine.diffuse_information(load(other)), drop_below=1e-12)
            if np.linalg.eigvalsh(root.T @ information @ root).min(initial=1) < _HIDDEN:
                return True
    return False


def why_stuck(structure: Structure, params: np.ndarray, start: np.ndarray) -> str | None:
    """Return a reason if a covariance block has become singular although its coordinates cannot follow it there."""
    systems = [structure.system(at) for at in (params, start)]
    for blocks, (_, name) in zip(structure.blocks, EQUATIONS, strict=True):
        for rows in (block.rows for block in blocks if block.kind == "general" and len(block.rows) > 1):
            rows = rows[getattr(systems[0], name).diagonal()[rows] > 0]
            covs = [getattr(system, name)[np.ix_(rows, rows)] for system in systems]
            if len(rows) > 1 and np.less(*(inverse_root(cov, drop_below=1e-5).shape[1] for cov in covs)):
                return (
                    f"{name} has become singular, and with its sums or ties the optimiser cannot follow that boundary. "
                    'Write it as "full", or give the shared noise a state of its own'
                )
    return None
