"""What a model is, apart from its behaviour: the part of it that results and other collaborators read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.labels import Labels
from statespace_em.data.observations import Observations
from statespace_em.engine import Dataset, Initial, diffuse_directions
from statespace_em.parameters.patterns import Pattern
from statespace_em.parameters.structure import Structure
from statespace_em.parameters.volatility import Volatility


@dataclass(frozen=True)
class Context:
    """What a clone inherits beyond the constructor's arguments.

    Attributes
    ----------
    offset : int
        Rows that came before the first, for the trend.
    start : tuple of ndarray, optional
        The moments that the filter had reached then; they replace the initial state. In a linear model, a third array
        holds any directions of the first new state that are still diffuse.
    random_start : bool, optional
        Whether an estimated initial state has a covariance, so that clones keep the parameters.
    earlier : Index, optional
        The time of the last of the earlier rows.
    is_lenient : bool
        Whether the rows are those of a saved file, whose index would be refused today.
    learnt : dict
        What a subclass has found from its first data, under names of its own.
    """

    offset: int = 0
    start: tuple[np.ndarray, ...] | None = None
    random_start: bool | None = None
    earlier: pd.Index | None = None
    is_lenient: bool = False
    learnt: Mapping[str, Any] = field(default_factory=dict)

    def knowing(self, **learnt: Any) -> "Context":
        """Return the context with more that was learnt."""
        return replace(self, learnt={**self.learnt, **learnt})

    def saved(self) -> dict[str, Any]:
        """Return the context as a saved file holds it, with what was learnt beside the other fields."""
        return {name: value for name, value in vars(self).items() if name != "learnt"} | dict(self.learnt)

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Context":
        """Invert `saved`."""
        own = {name: value for name, value in saved.items() if name in cls.__dataclass_fields__}
        learnt = {name: value for name, value in saved.items() if name not in own and value is not None}
        return cls(**own, learnt=learnt)


# The fields of a `Context` on data that do not continue the old rows.
UNRELATED: dict[str, Any] = {"offset": 0, "start": None, "earlier": None, "is_lenient": False}


@dataclass
class Specification:
    """A model's data and matrices. Its constructor fills this in.

    Attributes
    ----------
    observations, dataset
        The data with their labels, and as the engine sees them.
    options : dict
        The arguments of the constructor other than `endog` and `exog`.
    context : Context
        What else a clone inherits.
    input_names, shock_names : list of str
        Names of the dataset's inputs, and of the columns of the selection matrix.
    paths : dict
        The options that have a value for each stacked row.
    initial : str or tuple of str
        The kind of initial state, as in `Engine`.
    structure : Structure
        From the parameters to the matrices.
    volatility : Volatility or None
        From the parameters to each row's driving variances, if those change.
    """

    observations: Observations
    dataset: Dataset
    options: dict[str, Any]
    context: Context
    input_names: list[str]
    shock_names: list[str]
    paths: dict[str, np.ndarray] = field(default_factory=dict)
    initial: Initial = "known"
    structure: Structure = field(init=False)
    volatility: Volatility | None = None

    @property
    def labels(self) -> Labels:
        """The labels of the rows and channels."""
        return self.observations.labels

    @property
    def given_paths(self) -> dict[str, np.ndarray]:
        """The `paths` on the rows of the input, as a constructor takes them."""
        return {name: self.labels.to_input(values) for name, values in self.paths.items()}

    @property
    def n_diffuse(self) -> int:
        """The number of diffuse states in one panel."""
        return len(diffuse_directions(self.initial, self.structure.layout.k_states))

    @property
    def transition(self) -> Pattern:
        """The pattern of the transition."""
        return Pattern(self.structure.patterns.transition, self.structure.layout.unpack(self.structure.base).transition)

    def free(self, fixed: Iterable[int]) -> np.ndarray:
        """Return the positions of the parameters that are not `fixed`."""
        return np.delete(np.arange(self.structure.size), list(fixed))
