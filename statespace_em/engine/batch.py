"""The likelihoods and gradients of many small problems at once, one in each lane of a vector register."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from statespace_em.engine._dispatch import _batch
from statespace_em.engine.basis import MOST_GROWTH
from statespace_em.engine.engine import KINDS, Initial
from statespace_em.engine.layout import Layout

# This many problems cost as much as one.
LANES: int = _batch.LANES


class Quadratic(NamedTuple):
    """A sparse quadratic map: each term adds ``weight * x[left] * x[right]`` to the output `target`.

    The index -1 stands for the constant 1.
    """

    n_in: int
    n_out: int
    target: np.ndarray
    left: np.ndarray
    right: np.ndarray
    weight: np.ndarray

    @classmethod
    def affine(cls, n_in: int, base: np.ndarray, target: np.ndarray, source: np.ndarray, weight: Any) -> "Quadratic":
        """Return the map that adds ``weight * x[source]`` to the entries `target` of `base`."""
        given = np.flatnonzero(base)
        ones = np.full(len(given) + len(target), -1)
        left, weights = np.concatenate([ones[: len(given)], source]), np.empty(len(ones))
        weights[: len(given)], weights[len(given) :] = base[given], weight
        return cls(n_in, len(base), np.concatenate([given, target]), left, ones, weights)

    @classmethod
    def entries(cls, base: np.ndarray, positions: np.ndarray) -> "Quadratic":
        """Return the map that writes its inputs into `base` at `positions`."""
        base = base.copy()
        base[positions] = 0
        return cls.affine(len(positions), base, positions, np.arange(len(positions)), 1.0)

    def plus(self, target: Any, left: Any, right: Any, weight: Any) -> "Quadratic":
        """Return the map with further terms, whose fields are broadcast together."""
        more = np.broadcast_arrays(target, left, right, weight)
        return Quadratic(*self[:2], *(np.append(old, new) for old, new in zip(self[2:], more, strict=True)))


class Scores(NamedTuple):
    """The results of a batch, with one row for each problem.

    Attributes
    ----------
    llf : ndarray
        Log-likelihoods, -inf where there is none.
    gradient : ndarray
        Their derivatives with respect to the parameters, zero where there is no likelihood.
    ill_conditioned : ndarray
        Where `Engine` would change the basis, so that the results here have lost digits; or where the data do not
        determine a diffuse state, so that there are none.
    """

    llf: np.ndarray
    gradient: np.ndarray
    ill_conditioned: np.ndarray


class Batch:
    """Evaluates one model with constant matrices at many parameter vectors, each on any of several data sets.

    A problem's results do not depend on the others in the batch, or on its place among them. A batch holds a workspace:
    use it from one thread at a time, and do not pickle it.

    Parameters
    ----------
    layout : Layout
        The sizes of the model.
    initial : str or tuple of str
        The kind of start, as in `Engine`. Here the moments of a ``"first"`` state have a gradient too.
    maps : sequence of Quadratic
        Applied in turn, they take the parameters to the packed matrices. One further output, if the last has it, is
        added to the log-likelihood. Entries without a term cost nothing, and constant ones need no gradient.
    y : ndarray
        Rows by channels with NaN where missing, or a stack of such data sets.
    u : ndarray, optional
        Rows by inputs, or a stack with those of each data set.
    starts : array_like, optional
        First row of each panel, then the number of rows. One panel by default.
    burn : int
        The likelihood is conditional on this many rows at the start of each panel.
    restarts : sequence of int
        Rows of a single panel at which the stationary states start afresh, while the others carry on. The design must
        then be constant, and the states must have no inputs.

    Attributes
    ----------
    nbytes : int
        The size of the workspace, which the first evaluation allocates. Rows with steady gains leave theirs untouched.
    """

    def __init__(
        self,
        layout: Layout,
        initial: Initial,
        maps: Sequence[Quadratic],
        y: np.ndarray,
        u: np.ndarray | None = None,
        starts: Any = None,
        burn: int = 0,
        restarts: Sequence[int] = (),
    ) -> None:
        rows = y.shape[-2]
        y, u = (_stacked(one) for one in (y, np.empty((rows, 0)) if u is None else u))
        starts = np.array([0, rows] if starts is None else starts, dtype=np.intc)
        if y.shape[2] != layout.k_endog or u.shape[1:] != (rows, layout.k_inputs) or len(u) not in (1, len(y)):
            raise ValueError("the data and the inputs do not have the shapes of the model")
        if starts[0] != 0 or starts[-1] != rows or (starts[1:] <= starts[:-1]).any() or burn < 0 or not len(y):
            raise ValueError("the data and the panels disagree on the rows")
        if maps[-1].n_out - layout.size not in (0, 1):
            raise ValueError("the last map must give the packed matrices")
        kinds = [KINDS.index(kind) for kind in ([initial] * layout.k_states if isinstance(initial, str) else initial)]
        if len(kinds) != layout.k_states:
            raise ValueError("initial must be one kind of start, or one for each state")
        terms, offset, roles = _chain(maps, layout.size)
        found, is_restart = layout.unpack(roles[offset:]), np.isin(np.arange(rows + 1), restarts)
        is_unfit = len(starts) > 2 or found.design.max() > 1 or found.state_input.any() or is_restart[[0, -1]].any()
        if len(restarts) and is_unfit:
            raise ValueError("restarts must lie within one panel of a model with a constant design and no state inputs")
        noise = found.obs_cov
        if np.count_nonzero(noise) > np.count_nonzero(noise.diagonal()):
            layout, last = _noise_as_states(layout, maps[-1])
            kinds += [KINDS.index("known")] * layout.k_endog
            terms, offset, roles = _chain([*maps[:-1], last], layout.size)
        self._n_params, self._n_sets = maps[0].n_in, len(y)
        model = terms, self._n_params, offset, roles, np.array(kinds, dtype=np.intc)
        self._kernel = _batch.Kernel(*model, y, u, starts, burn, MOST_GROWTH, is_restart.view(np.uint8))
        self.nbytes = self._kernel.nbytes

    def evaluate(
        self, params: np.ndarray, sets: np.ndarray | None = None, gradient: bool = True, check: bool = True
    ) -> Scores:
        """Evaluate each row of `params`.

        Parameters
        ----------
        params : ndarray
            One row for each problem.
        sets : ndarray, optional
            The data set of each problem; by default the first.
        gradient : bool
            Whether to compute the gradients, which otherwise are zero.
        check : bool
            Whether to refuse covariances that are not positive semidefinite.
        """
        params = np.ascontiguousarray(params, dtype=float)
        if params.shape[1:] != (self._n_params,):
            raise ValueError(f"params must have one row for each problem, and {self._n_params} columns")
        if sets is not None:
            sets = np.ascontiguousarray(sets, dtype=np.intp)
            if sets.shape != params.shape[:1] or (sets.view(np.uintp) >= self._n_sets).any():
                raise ValueError(f"sets must name one of the {self._n_sets} data sets for each problem")
        return Scores(*self._kernel.evaluate(params, sets, gradient, check))


def _stacked(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values if values.ndim == 3 else values[None], dtype=float)


def _chain(maps: Sequence[Quadratic], size: int) -> tuple[np.ndarray, int, np.ndarray]:
    """Write the maps as terms in one vector: 1, the parameters, and the outputs of each map in turn.

    Return the terms, the place of the last map's outputs, and which entries are zero, constant or free.
    """
    terms = np.empty(sum(len(one.target) for one in maps), dtype=_batch.TERM)
    done, inputs, outputs = 0, 1, 1 + maps[0].n_in
    for one in maps:
        own, sources = terms[done : done + len(one.target)], np.array([one.left, one.right])
        in_range = not len(own) or (-1 <= sources.min() <= sources.max() < one.n_in and one.target.min() >= 0)
        if one.n_in != outputs - inputs or not in_range or one.target.max(initial=-1) >= one.n_out:
            raise ValueError("a map refers to an input or an output that does not exist")
        own["left"], own["right"] = np.where(sources < 0, 0, sources + inputs)
        own["target"], own["weight"] = one.target + outputs, one.weight
        done, inputs, outputs = done + len(own), outputs, outputs + one.n_out
    return terms, inputs, _batch.find_roles(terms, maps[0].n_in, inputs + size + 1)


def _noise_as_states(layout: Layout, last: Quadratic) -> tuple[Layout, Quadratic]:
    """Make correlated observation noise part of the state, so that the channels can be taken one at a time."""
    m, n = layout.k_states, layout.k_endog
    wider = Layout(m + n, n, layout.k_inputs)
    at, columns = wider.unpack(np.arange(wider.size)), np.r_[:m, m + n : m + n + layout.k_inputs]
    parts = at.state_coef[:m, columns], at.obs_coef[:, columns], at.state_cov[:m, :m], at.state_cov[m:, m:]
    places = np.concatenate([*parts, at.initial_mean[:m], at.initial_cov[:m, :m], wider.size], axis=None)
    moved = last._replace(n_out=wider.size + 1, target=places[last.target])
    return wider, moved.plus(at.design[:, m:].diagonal(), -1, -1, 1.0)
