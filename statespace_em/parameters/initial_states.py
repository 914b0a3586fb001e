"""An initialization for each state: reading the user's list or Initialization, checking it, and suggesting one."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path
from statsmodels.tsa.statespace.initialization import Initialization

from statespace_em.analysis.dynamics import spectral_radius
from statespace_em.parameters.patterns import Pattern, read_moments

WORDS = ("stationary", "diffuse", "estimated")


def are_words(choice: Any) -> bool:
    """Return whether ``initial_state`` is a word or holds any."""
    return isinstance(choice, str) or (np.iterable(choice) and any(isinstance(one, str) for one in choice))


def plain_choice(choice: Any, k_states: int, coupled: np.ndarray) -> Any:
    """Return ``initial_state`` in a form that can be saved: a word, a list of words, (mean, cov) or a dict.

    The dict holds the ``words`` of an Initialization, and the ``mean`` and ``cov`` of x[1] for the states that it
    knows, which are called ``"first"``. `coupled` tells which states act on, or share noise with, which.
    """
    if isinstance(choice, Initialization):
        if choice.k_states != k_states or not choice.initialized:
            raise ValueError(f"initial_state must initialize each of the {k_states} states, and no others")
        mean, cov = np.zeros(k_states), np.zeros((k_states, k_states))
        found: dict[str, Any] = {"words": [""] * k_states, "mean": mean, "cov": cov}
        blocks = np.full(k_states, -1)
        _read_blocks(choice, np.arange(k_states), found, blocks)
        if (coupled & (blocks[:, None] != blocks) & np.outer(blocks >= 0, blocks >= 0)).any():
            raise ValueError("the stationary blocks of initial_state depend on each other; make them one block")
        if "first" in found["words"]:
            read_moments((mean, cov), (k_states,), "initial_state", "real", 'use "diffuse"')
            return found
        choice = found["words"]
    if isinstance(choice, str) or not are_words(choice):
        return choice
    if isinstance(choice, dict):
        if set(choice) != {"words", "mean", "cov"}:
            raise TypeError("initial_state takes its words as a list in the order of the states, not as a dict")
        return choice
    words = list(choice)
    if len(words) != k_states or not all(isinstance(word, str) and word in WORDS for word in words):
        raise ValueError(f"initial_state must hold one of {WORDS} for each of the {k_states} states, not {words!r}")
    return [str(word) for word in words] if len(set(words)) > 1 else str(words[0])


def _read_blocks(given: Initialization, states: np.ndarray, found: dict[str, Any], blocks: np.ndarray) -> None:
    """Write what `given` says of `states` into `found`, and number its stationary blocks."""
    kind = given.initialization_type
    if kind is None:
        for positions, block in given.blocks.items():
            _read_blocks(block, states[list(positions)], found, blocks)
        return
    for state in states:
        found["words"][state] = kind if kind in WORDS else "first"
    if kind == "stationary":
        blocks[states] = states[0]
    elif kind != "diffuse":
        wide = given.approximate_diffuse_variance * np.eye(len(states))
        found["mean"][states] = given.constant
        found["cov"][np.ix_(states, states)] = given.stationary_cov if kind == "known" else wide


def _is_persistent(transition: Pattern) -> np.ndarray:
    """Return which states have fixed dynamics with a root on or outside the unit circle, or are driven by such."""
    coupled = transition.support
    count, groups = connected_components(coupled, connection="strong")
    found = np.zeros(len(coupled), dtype=bool)
    for members in groups == np.arange(count)[:, None]:
        own = np.ix_(members, members)
        found[members] = transition.index[own].max() < 0 and spectral_radius(transition.base[own]) > 1 - 1e-9
    return np.isfinite(shortest_path(coupled, unweighted=True))[:, found].any(axis=1)


def suggested_words(transition: Pattern) -> list[str] | None:
    """Return the initial states of a model that has both trends and other states; None for any other model."""
    persistent = _is_persistent(transition)
    words = ["diffuse" if one else "stationary" for one in persistent]
    return words if len(set(words)) > 1 else None


def as_argument(words: list[str]) -> str:
    """Return the argument as a user would type it."""
    return f"initial_state={words}".replace("'", '"')


def check_stationary(stationary: np.ndarray, transition: Pattern, names: list[str]) -> None:
    """Refuse a stationary initialization for states that have no stationary distribution."""
    words = suggested_words(transition)
    advice = 'Use "diffuse" or "estimated"' if words is None else f"Use {as_argument(words)}"
    if (impossible := stationary & _is_persistent(transition)).any():
        name = names[impossible.argmax()]
        raise ValueError(
            f'initial_state="stationary" is impossible for {name}: the transition has an eigenvalue on or outside '
            f"the unit circle. {advice}"
        )
    for target, source in np.argwhere(transition.support & np.outer(stationary, ~stationary)):
        raise ValueError(
            f"{names[target]} cannot start as stationary, since it depends on {names[source]}, which does not. {advice}"
        )
