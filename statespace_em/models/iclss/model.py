"""The ICLSS model."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice, product
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.analysis import arma
from statespace_em.analysis.dynamics import stationary_cov
from statespace_em.analysis.filters import Filters, find_filters
from statespace_em.base.comparison import check_comparable, compare_fits
from statespace_em.base.linear_model import LinearModel, check_model_memory
from statespace_em.data.arguments import check_count
from statespace_em.data.checks import check_distinct, check_size
from statespace_em.data.observations import check_trend, read_observations
from statespace_em.engine import System
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.models.iclss.blocks import Source, block_slices, canonical, purified, spread, write_source
from statespace_em.models.iclss.forms import Forms
from statespace_em.models.iclss.likelihood import PureLikelihood, PureStructure
from statespace_em.models.iclss.results import ICLSSResults
from statespace_em.models.iclss.search import preliminary_maximum, source_search
from statespace_em.models.iclss.starts import MixtureStart, data_driven_starts, default_count, lags_needed, paper_poles
from statespace_em.models.iclss.subspace import ProjectedLikelihood, ProjectedStructure, Subspace, find_subspace
from statespace_em.optimize.local import LocalSearch
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.strategy import Defaults, Strategy
from statespace_em.parameters.patterns import Parameters, Pattern, fixed_pattern, regression_pattern, side_by_side
from statespace_em.reporting.notes import Note, announce
from statespace_em.reporting.storage import saveable

# Above this many parameters, a fit of filtered data takes minutes, so the user is told before it starts.
_WARNS_OF_STOPBAND_ABOVE = 250
# Above this many, the starts from modes are left out: their sources are nearly alike, and slow the filter.
_CHEAP_STARTS_ABOVE = 250
_STOPBAND = (
    "The channels have a band with almost no power, as after a low-pass filter. White sensor noise cannot describe "
    "that, so the fit may take many minutes and be shaped by the filter. Fit the data before the low-pass."
)


def _check_orders(orders: Any) -> tuple[int, ...]:
    if isinstance(orders, str | set | dict) or not np.iterable(orders):
        raise TypeError(f"orders must hold one order for each source, such as (2, 2) for two sources, not {orders!r}")
    orders = tuple(check_count("each of orders", order, 1) for order in orders)
    if not orders:
        raise ValueError("orders is empty; give one order for each source, such as (2, 2)")
    return orders


def _block_patterns(
    parameters: Parameters, blocks: dict[str, slice], channels: list[str], kept: np.ndarray, generalized: bool
) -> tuple[Pattern, Pattern, Pattern]:
    """Return the patterns of the transition, the design and the state noise. Only `kept` channels have loadings."""
    m = max(block.stop for block in blocks.values())
    transition, design, noise = (fixed_pattern(np.zeros((rows, m))) for rows in (m, len(channels), m))
    for name, block in blocks.items():
        order, own = block.stop - block.start, noise.index[block, block]
        transition.base[block, block], noise.base[block.start, block.start] = np.eye(order, k=1), 1.0
        transition.index[block, block.start] = [parameters.new(f"ar.L{lag + 1}.{name}") for lag in range(order)]
        own[0, 1:] = own[1:, 0] = [parameters.new(f"ma.L{lag}.{name}") for lag in range(1, order)]
        for i in range(1, order if generalized else 0):
            for j in range(1, i):
                own[i, j] = own[j, i] = parameters.new(f"state_cov.L{j}.L{i}.{name}")
            own[i, i] = parameters.new(f"state_var.L{i}.{name}")
    firsts = [block.start for block in blocks.values()]
    loadings = parameters.free([[f"mixing.{channels[row]}.{name}" for name in blocks] for row in kept])
    design.index[np.ix_(kept, firsts)] = loadings.index
    return transition, design, noise


@saveable
class ICLSS(LinearModel[ICLSSResults]):
    """A noisy mixture of independent ARMA sources (Galka et al. 2020).

    ::

        s[j, t] = ar[j] @ (s[j, t-1], ..., s[j, t-p]) + e[j, t] + ma[j] @ (e[j, t-1], ..., e[j, t-p+1])
        y[t] = mixing @ s[:, t] + const + trend * t + beta @ exog[t] + v[t]

    with ``p = orders[j]``, independent ``e ~ N(0, 1)`` and ``v ~ N(0, obs_cov)``. Sources are told apart by their
    spectra, so they may be Gaussian and may outnumber the channels.

    Parameters
    ----------
    endog : DataFrame, Series, array or panels of them
        Time down the rows, NaN for missing cells. Panels share the parameters: a list, a dict, a 3-D array, or
        a DataFrame whose MultiIndex ends in time.
    orders : sequence of int
        One order p for each source, which is then ARMA(p, p - 1).
    exog : array_like, optional
        Regressors in the observation equation, in the form of `endog`.
    trend : {"c", "n", "ct"}
        A constant, nothing, or a constant and a slope in each channel.
    generalized : bool
        Whether each block's state noise is a free covariance with first variance 1, as the paper's EM needs,
        instead of ``b b'`` with ``b = (1, *ma[j])``. This adds parameters, but no distributions.
    obs_cov : str or nested list
        ``"diagonal"``, ``"full"``, ``"scalar"``, ``"equal"``, ``"identity"`` or ``"zero"``; or a list in which
        numbers are fixed and equal strings are one parameter.
    initial_state : {"stationary", "diffuse", "estimated"} or (mean, cov)
        The start of the ``sum(orders)`` states, which are in observer canonical form, source by source.
    rank : int, optional
        The rank of the channels. By default it is found, as after an average reference or the removal of ICA
        components. If it is short, the sources and the noise are fitted within the subspace that the channels fill.

    Attributes
    ----------
    source_names : list of str
        ``s1``, ``s2``, ...

    Notes
    -----
    `fit` returns invertible MA parts. Sources of one order are sorted by the variance that they explain in the
    standardized channels, and each has its largest standardized loading positive.

    That is skipped where it would change a fixed parameter or a given initial state. Under an initial state that is
    not stationary, a fit may end at a maximum that is not invertible, and ``summary()`` says so. `fit_em` keeps the
    order and signs of its start; ``to_pure()`` makes its result canonical.

    A pure block's noise covariance is singular, so EM cannot move its MA terms. A generalized block has the paper's
    closed forms, and exactly the spectrum of one pure invertible block, so its extra parameters (``state_var.*`` and
    ``state_cov.*``) are not identified, though ``aic`` counts them. Its ``ma.*`` are the first row of the covariance,
    and equal ``ma_coefs`` only at rank 1. To restrict an MA term, fix it in the pure model. The paper's algorithm is
    ``model.fit_em(model.paper_start_params, acceleration="overrelaxed")`` with ``generalized=True``; ``to_pure()`` then
    gives standard errors.

    At a short rank, ``obs_var.a`` is the noise of sensor ``a`` before the reference was taken. A pattern that is not
    diagonal, or whose variances the projection would confound, describes only the channels that the note does not name.
    The constants, slopes and effects of regressors of the named ones count from what the others imply.

    Examples
    --------
    >>> results = ICLSS(frame, orders=(2, 2)).fit()  # doctest: +SKIP
    >>> results.sources, results.mixing  # doctest: +SKIP
    """

    _results_class = ICLSSResults

    def __init__(
        self,
        endog: Any,
        orders: Sequence[int] = (2, 2),
        *,
        exog: Any = None,
        trend: str = "c",
        generalized: bool = False,
        obs_cov: Any = "diagonal",
        initial_state: Any = "stationary",
        rank: int | None = None,
    ) -> None:
        if not isinstance(generalized, bool | np.bool_):
            raise TypeError(f"generalized must be True or False, not {generalized!r}")
        self.orders, self.trend, self.generalized = _check_orders(orders), check_trend(trend), bool(generalized)
        observations = read_observations(endog, exog)
        channels, k, m = observations.labels.names, len(self.orders), sum(self.orders)
        n, in_blocks = len(channels), sum(p * (p + 3) // 2 if generalized else 2 * p for p in self.orders)
        in_noise = n * (n + 1) // 2 if isinstance(obs_cov, str) and obs_cov == "full" else n
        check_model_memory(observations, m, in_blocks + in_noise + n * (k + 1 + observations.exog.shape[1]))
        self.source_names, self._blocks = [f"s{j + 1}" for j in range(k)], block_slices(self.orders)
        subspace = self._subspace = self._find_subspace(observations.y, rank)
        self._kept_channels = kept = np.arange(n) if subspace is None else subspace.kept
        parameters, blocks = Parameters(), dict(zip(self.source_names, self._blocks, strict=True))
        regression, input_names = regression_pattern(parameters, observations, trend)
        transition, design, driving = _block_patterns(parameters, blocks, channels, kept, self.generalized)
        if subspace is None:
            noise, is_projected = parameters.covariance(obs_cov, "obs_cov", channels), False
        else:
            noise, is_projected = subspace.noise_pattern(parameters, obs_cov, channels)
        if noise.varying is not None:
            raise ValueError("obs_cov of ICLSS is constant; LinearStateSpace lets it vary")
        noiseless = np.count_nonzero((noise.index.diagonal() < 0) & (noise.base.diagonal() == 0)) - (n - len(kept))
        if noiseless > k:
            raise ValueError(
                f"obs_cov leaves {noiseless} channels without noise, but orders gives only {k} sources to explain "
                'them; add sources or use obs_cov="diagonal"'
            )
        options = {"orders": self.orders, "trend": trend, "generalized": self.generalized, "obs_cov": obs_cov}
        state_coef = side_by_side(transition, fixed_pattern(np.zeros((m, len(input_names)))))
        patterns = state_coef, side_by_side(design, regression), driving, noise
        states = [name + f".{i}" * (i > 0) for name, p in zip(blocks, self.orders, strict=True) for i in range(p)]
        options["initial_state"], inputs = initial_state, observations.inputs(trend, self._inherited.offset)
        options |= {} if rank is None else {"rank": rank}
        super().__init__(
            observations, options, parameters, patterns, inputs, input_names, states, m if generalized else k
        )
        # All the starts are run, since here they often agree on a wrong maximum. On short real tables they agree on one
        # more often in lockstep, where they share a metric, and that would save only a sixth of the time.
        self._defaults = Defaults(default_count(self.orders, len(kept)), em_iter=2, allows_lockstep=False)
        self._firsts = [block.start for block in self._blocks]
        projected = ProjectedStructure(self._spec.structure, subspace, is_projected)
        if generalized:
            self._ordinary_zeros = driving.index.diagonal()
            self._spec.structure = self._spec.structure if subspace is None else projected
        else:
            self._spec.structure, self._spec.shock_names = PureStructure(projected, self._blocks), self.source_names

    def _find_subspace(self, y: np.ndarray, rank: int | None) -> Subspace | None:
        """Return the subspace that the channels fill, or that the first data did if this model continues them."""
        n, found = y.shape[1], self._inherited.learnt.get("subspace")
        if rank is not None and check_count("rank", rank, 1) > n:
            raise ValueError(f"rank is {rank}, but endog has only {n} channels")
        if found is None or (found and len(found[0]) != n):
            found = find_subspace(y, rank, len(self.orders), self.trend != "n")
            self._inherited = self._inherited.knowing(subspace=found)
            if rank is not None and rank < n and not found:
                raise ValueError(
                    f"rank={rank} needs {5 * n} pairs of successive complete rows, and no constant channel"
                )
        elif rank not in (None, n - len(found[2]) if found else n):
            raise ValueError("the rank decides which parameters exist, so it cannot change; fit a new model")
        return Subspace(*found) if found else None

    def _independent_channels(self) -> tuple[np.ndarray, list[str]]:
        y, names = super()._independent_channels()
        return (
            (y, names)
            if self._subspace is None
            else (y[:, self._kept_channels], [names[i] for i in self._kept_channels])
        )

    @cached_property
    def _input_notes(self) -> list[Note]:
        own = [] if self._subspace is None else self._subspace.notes(self.endog, self._spec.labels.names)
        return super()._input_notes + own

    def _make_likelihood(self, fixed: dict[int, float]) -> LinearLikelihood:
        plain = super()._make_likelihood(fixed)
        if self.generalized and self._subspace is None:
            return plain
        return (ProjectedLikelihood if self.generalized else PureLikelihood)(plain.structure, plain.data, plain.initial)

    def _shocks(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.generalized:
            return super()._shocks(params)
        return self._spec.structure.system(params).state_cov[:, self._firsts], np.eye(len(self.orders))

    def _check_data(self, n_free: int) -> None:
        super()._check_data(n_free)
        check_distinct(self.endog, self._spec.labels.names)
        check_size(self.endog, n_free, 2 * max(self.orders) + 2)
        if self._spec.dataset.lengths.max() <= max(self.orders):
            raise ValueError(f"too few rows: no panel is longer than the highest order, {max(self.orders)}")

    @cached_property
    def _twin(self) -> "ICLSS":
        """The generalized form of a pure model, and the pure form of a generalized one."""
        return self._like(generalized=not self.generalized)

    def _convertible(self, fixed: dict[int, float]) -> bool:
        """Whether the fixed values survive a change of form, which rewrites the noise and rescales the mixing."""
        patterns = self._spec.structure.patterns
        return not any(i in patterns.state_cov or (value and i in patterns.design) for i, value in fixed.items())

    def _renumbered(self, fixed: dict[int, float], other: "ICLSS") -> dict[int, float]:
        return {other.param_names.index(self.param_names[i]): value for i, value in fixed.items()}

    def _forms(self, fixed: dict[int, float]) -> Forms:
        own: Any = self._likelihood(fixed)
        other: Any = self._twin._likelihood(self._renumbered(fixed, self._twin)) if self._convertible(fixed) else own
        other.n_threads = own.n_threads
        return Forms(own, other, own, self._blocks) if self.generalized else Forms(own, own, other, self._blocks)

    def _local_search(self, objective: StructuredObjective, strategy: Strategy, request: Request) -> LocalSearch:
        if self.k_params > _WARNS_OF_STOPBAND_ABOVE and (find_filters(self._spec.dataset) or Filters()).high:
            announce([Note(_STOPBAND, "ValueWarning")], 4)
        return source_search(self._forms(self._fixed), strategy, request)

    def _system_of(self, start: MixtureStart) -> System:
        system = self._spec.structure.system(np.zeros(self.k_params))
        for block, source in zip(self._blocks, start.sources, strict=True):
            write_source(system, block, source)
        system.obs_input[:], system.obs_cov[:] = self._spec.dataset.centre, np.diag(start.obs_var)
        if self._spec.context.random_start:
            system.initial_cov[:] = stationary_cov(system.transition, system.state_cov)
        return system

    def _params_of(self, system: System) -> np.ndarray:
        """Return the parameters of a start. Generalized blocks get noise of full rank, which EM needs."""
        for block in self._blocks if self.generalized else ():
            system = spread(system, block)
        return self._spec.structure.nearest(system)

    def _unrestricted_starts(self, rng: np.random.Generator) -> Iterator[System]:
        autocov = self._spec.dataset.autocovariances(lags_needed(self.orders, self._spec.dataset.lengths.max()))
        spreads, kept = np.sqrt(autocov[0].diagonal()), self._kept_channels
        for start in data_driven_starts(
            autocov[:, kept][:, :, kept], self.orders, rng, self.k_params > _CHEAP_STARTS_ABOVE
        ):
            if self._subspace is not None:
                lift = self._subspace.lift[:, kept]
                sources = [source._replace(loading=lift @ source.loading) for source in start.sources]
                start = MixtureStart(sources, lift**2 @ start.obs_var / np.sum(lift**2, axis=1))
            yield canonical(self._system_of(start), self._blocks, spreads, self._spec.structure)

    def _starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        systems = self._unrestricted_starts(rng)
        if not self._fixed:
            return map(self._params_of, systems)
        # Fixed values usually refer to the sources as the unrestricted fit numbers them, so that fit comes first.
        first, forms = list(islice(systems, self._defaults.n_starts)), self._forms({})
        found = preliminary_maximum(forms, list(map(self._params_of, first)), Request(em_iter=self._defaults.em_iter))
        oriented = map(self._forms(self._fixed).oriented, chain([self._spec.structure.system(found)], first, systems))
        return map(self._with_room, map(self._params_of, oriented))

    def _with_room(self, params: np.ndarray) -> np.ndarray:
        """Raise the free variances of generalized blocks in a start until the fixed covariances fit among them."""
        params, fixed = params.copy(), self._fixed
        params[list(fixed)] = list(fixed.values())
        for block in self._blocks if self.generalized else ():
            index = self._spec.structure.patterns.state_cov[block, block]
            free = [i for i in index.diagonal()[1:].tolist() if i not in fixed]
            for step in 2.0 ** np.arange(-4, 20) if np.isin(index, list(fixed)).any() else ():
                if np.linalg.eigvalsh(self._spec.structure.system(params).state_cov[block, block])[0] > 0:
                    break
                params[free] += step
        return params

    def _fallback_starts(self) -> list[np.ndarray]:
        """Return starts with one repeated pole or pair of poles, among which a fixed AR term may find stability."""
        variance, starts = self._spec.dataset.autocovariances(1)[0].diagonal(), []
        loadings = np.sqrt(variance) * (0.1 + np.eye(len(self.orders), self.k_endog)) / 2
        for radius, real in product((0.0, 0.5, 0.9, 0.99, 0.999), (0.0, 1.0, -1.0)):
            pair = radius * (real + np.array([1j, -1j]) * (real == 0))
            ars = [-arma.from_roots(np.append(np.tile(pair, p // 2), pair.real[: p % 2])) for p in self.orders]
            sources = [Source(ar, np.empty(0), loading) for ar, loading in zip(ars, loadings, strict=True)]
            starts.append(self._with_room(self._params_of(self._system_of(MixtureStart(sources, variance / 2)))))
        return starts

    @property
    def paper_start_params(self) -> np.ndarray:
        """The start of Galka et al. (2020, Eq. 74-75), for ``fit(start_params=...)`` or `fit_em`.

        It has real poles, ones for all loadings and MA terms, and noise variances of 0.01, whatever the data. A pure
        model gets the pure equivalent. The trend and regressors start at least squares.
        """
        ones = np.ones(self.k_endog)
        sources = [Source(-arma.from_roots(poles), np.ones(len(poles) - 1), ones) for poles in paper_poles(self.orders)]
        system = self._system_of(MixtureStart(sources, 0.01 * ones))
        for block, order in zip(self._blocks, self.orders, strict=True):
            system.state_cov[block, block] += np.minimum.outer(np.arange(order), np.arange(order)) / 100
            system = system if self.generalized else purified(system, block)
        return self._spec.structure.nearest(system)

    def select_order(
        self, max_order: int = 4, n_sources: Any = None, *, n_jobs: int | None = None, **fit_options: Any
    ) -> pd.DataFrame:
        """Fit each number of sources at every common order from 1 to `max_order`, and compare the fits.

        The fits use this model's other options, but always pure blocks, whose parameters all count. For a given
        number of sources the likelihood never falls with the order.

        Parameters
        ----------
        max_order : int
            The highest order.
        n_sources : int or sequence of int, optional
            The numbers of sources to try; by default this model's.
        n_jobs : int, optional
            Workers, through joblib. The result does not depend on it.
        **fit_options
            Passed to `fit`.

        Returns
        -------
        DataFrame
            Indexed by ``n_sources`` and ``order``, with ``aic``, ``bic``, ``hqic``, ``llf``, ``df_model``, ``nobs``
            and ``converged``. ``k, p = table["aic"].idxmin()`` chooses ``orders=(p,) * k``.
        """
        orders = range(1, check_count("max_order", max_order, 1) + 1)
        n_sources = len(self.orders) if n_sources is None else n_sources
        counts = sorted(
            {check_count("n_sources", k, 1) for k in (n_sources if np.iterable(n_sources) else [n_sources])}
        )
        if not counts:
            raise ValueError("n_sources is empty; give the numbers of sources to try, such as (1, 2, 3)")
        check_comparable(self._spec, self._fixed)
        tables = []
        for k in counts:
            models = [self._like(orders=(p,) * k, generalized=False) for p in orders]
            labels = pd.MultiIndex.from_product([[k], orders], names=["n_sources", "order"])
            tables.append(compare_fits(models, labels, n_jobs, fit_options))
        return pd.concat(tables)
