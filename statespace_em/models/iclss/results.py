"""The results of ICLSS."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statespace_em.analysis import arma
from statespace_em.analysis.frequencies import check_frequencies
from statespace_em.base.linear_results import LinearResults
from statespace_em.base.model import Model
from statespace_em.base.results import Results
from statespace_em.data.arguments import listing
from statespace_em.data.labels import OWN_RATE
from statespace_em.models.iclss.blocks import block_slices, is_controllable, leading_pole, source_variance
from statespace_em.plotting import sources as figures
from statespace_em.plotting.canvas import Figure
from statespace_em.reporting.notes import Note, circle_advice, is_near_circle
from statespace_em.resampling.bootstrap import BootstrapResults

if TYPE_CHECKING:
    from statespace_em.models.iclss.model import ICLSS

# A pole and a zero closer than this change the spectrum by less than a quarter from peak to trough.
_CANCELLING = 0.05
# A zero this close to the unit circle is taken to lie on it.
_ON_CIRCLE = 1e-4


class ICLSSResults(LinearResults):
    """The results of `ICLSS.fit`: everything of ``MLEResults``, and the sources with their mixing and dynamics."""

    model: "ICLSS"

    @property
    def _firsts(self) -> list[int]:
        return [block.start for block in block_slices(self.model.orders)]

    def _by_source(self, read: Callable[[slice], np.ndarray]) -> dict[str, np.ndarray]:
        return dict(zip(self.model.source_names, map(read, block_slices(self.model.orders)), strict=True))

    @cached_property
    def _sources(self) -> np.ndarray:
        return self._traced("state")[:, self._firsts]

    @property
    def sources(self) -> pd.DataFrame:
        """The smoothed sources on the index of `endog`, one in each column. Their shocks have unit variance."""
        labels = self._labels
        return pd.DataFrame(labels.to_input(self._sources), labels.index, self.model.source_names, copy=True)

    @property
    def mixing(self) -> pd.DataFrame:
        """The loading of each channel (rows) on each source (columns)."""
        return pd.DataFrame(self._system.design[:, self._firsts], self._labels.columns, self.model.source_names)

    @property
    def _shock_vectors(self) -> dict[str, np.ndarray]:
        """Each source's MA polynomial from lag 0; for a generalized block, that of the equivalent pure one."""
        cov = self._system.state_cov
        if self.model.generalized:
            return self._by_source(lambda block: arma.pure_shock(cov[block, block]))
        return self._by_source(lambda block: cov[block.start, block])

    @property
    def ar_coefs(self) -> dict[str, np.ndarray]:
        """Each source's AR coefficients, from lag 1."""
        transition = self._system.transition
        return self._by_source(lambda block: transition[block, block.start].copy())

    @property
    def ma_coefs(self) -> dict[str, np.ndarray]:
        """Each source's MA coefficients, from lag 1. Those of a generalized block are its pure equivalent's."""
        return {name: shock[1:] / shock[0] for name, shock in self._shock_vectors.items()}

    @property
    def poles(self) -> dict[str, np.ndarray]:
        """Each source's poles, largest first; inside the unit circle if it is stable."""
        return {name: arma.poles(ar) for name, ar in self.ar_coefs.items()}

    @property
    def zeros(self) -> dict[str, np.ndarray]:
        """Each source's zeros, largest first; not outside the unit circle if it is invertible."""
        return {name: arma.zeros(ma) for name, ma in self.ma_coefs.items()}

    def _positions(self, sources: Any) -> list[int]:
        names = self.model.source_names
        chosen = [sources] if isinstance(sources, str) or not np.iterable(sources) else list(sources)
        for one in chosen:
            is_position = isinstance(one, int | np.integer) and not isinstance(one, bool) and 0 <= one < len(names)
            if not (is_position or (isinstance(one, str) and one in names)):
                raise ValueError(f"there is no source {one!r}; give names from {names} or positions from 0")
        return sorted({names.index(one) if isinstance(one, str) else int(one) for one in chosen})

    def _contribution(self, sources: Any) -> np.ndarray:
        chosen = self._positions(sources)
        return self._sources[:, chosen] @ self.mixing.to_numpy()[:, chosen].T

    def contribution(self, sources: Any) -> Any:
        """Return what some sources add to each channel.

        Parameters
        ----------
        sources : str, int or list of them
            Names or positions of the sources.

        Returns
        -------
        DataFrame, Series or ndarray
            Labelled like `endog`. All sources together, with the trend and regressors, make up `signal`.
        """
        return self._labels.wrap(self._contribution(sources))

    def remove_sources(self, sources: Any) -> Any:
        """Return the data less the `contribution` of some sources, such as an artefact.

        Parameters
        ----------
        sources : str, int or list of them
            Names or positions of the sources.

        Returns
        -------
        DataFrame, Series or ndarray
            Labelled like `endog`, with its noise and its gaps.
        """
        return self._labels.wrap(self.model.endog - self._contribution(sources))

    def source_spectra(self, frequencies: ArrayLike | None = None, fs: float = OWN_RATE) -> pd.DataFrame:
        """Return the sources' two-sided spectral densities, which integrate to their variances over +-fs/2.

        Parameters
        ----------
        frequencies : array_like, optional
            Between 0 and ``fs / 2``; by default an even grid.
        fs : float
            The sampling rate: by default the one that came with the data, or else 1.

        Returns
        -------
        DataFrame
            Frequencies down the rows and one column for each source.
        """
        fs = self._labels.rate(fs)
        frequencies, shocks = check_frequencies(frequencies, fs), self._shock_vectors
        unstable = [name for name, poles in self.poles.items() if abs(poles[0]) >= 1]
        if unstable:
            raise ValueError(f"{listing(unstable)} has a pole on or outside the unit circle, so it has no spectrum")
        spectra = {
            name: shocks[name][0] ** 2 * arma.spectrum(ar, shocks[name][1:] / shocks[name][0], frequencies / fs) / fs
            for name, ar in self.ar_coefs.items()
        }
        return pd.DataFrame(spectra, pd.Index(frequencies, name="frequency"))

    def source_summary(self, fs: float = OWN_RATE) -> pd.DataFrame:
        """Report on each source's size and dynamics.

        Parameters
        ----------
        fs : float
            The sampling rate: by default the one that came with the data, or else 1.

        Returns
        -------
        DataFrame
            One row for each source, with these columns.

            - ``order``.
            - ``variance_share``: its share of a channel's stationary variance, averaged over the channels. NaN if
              any source is unstable.
            - ``pole_radius``, ``zero_radius``: the largest moduli; 0 without zeros.
            - ``pole_zero_distance``: the least ``|p - z| / |1 - conj(p) z|``, from 0 to 1; 1 without zeros.
            - ``stable``, ``invertible``: no pole on or outside the unit circle, no zero outside it.
            - ``controllable``: the noise reaches every mode of the block, so that no state is superfluous.
            - ``near_cancellation``: the distance is below 0.05, so a lower order fits about as well.
            - ``frequency``, ``damping``: those of the pole p, or pair, that carries most of the source's variance:
              ``|angle(p)| fs / (2 pi)`` and ``-log|p| fs``. With `fs` in Hz, the source rings at that many Hz, and
              its amplitude falls by a factor e in ``1 / damping`` seconds. A positive real pole has frequency 0.
        """
        system, blocks = self._system, block_slices(self.model.orders)
        roots = zip(self.poles.values(), self.zeros.values(), strict=True)
        table = pd.DataFrame(
            [(abs(p[0]), np.abs(z).max(initial=0), arma.root_distances(p, z).min(initial=1)) for p, z in roots],
            pd.Index(self.model.source_names, name="source"),
            ["pole_radius", "zero_radius", "pole_zero_distance"],
        )
        variances = np.array([source_variance(system, block) for block in blocks])
        parts = self.mixing.to_numpy() ** 2 * np.where(np.isfinite(variances), variances, np.nan)
        table.insert(0, "order", self.model.orders)
        table.insert(1, "variance_share", (parts.T / (parts.sum(axis=1) + system.obs_cov.diagonal())).mean(axis=1))
        leading = np.array([leading_pole(ar, self.ma_coefs[name]) for name, ar in self.ar_coefs.items()])
        fs = self._labels.rate(fs)
        check_frequencies(None, fs)
        with np.errstate(divide="ignore"):
            damping = -np.log(np.abs(leading)) * fs
        return table.assign(
            stable=table["pole_radius"] < 1,
            invertible=table["zero_radius"] <= 1 + _ON_CIRCLE,
            controllable=[is_controllable(system, block) for block in blocks],
            near_cancellation=table["pole_zero_distance"] < _CANCELLING,
            frequency=np.abs(np.angle(leading)) * fs / (2 * np.pi),
            damping=damping,
        )

    def to_pure(self) -> "ICLSSResults":
        """Return the results of the pure model with the same spectra, in canonical form.

        Under a stationary initial state the likelihood is the same. Standard errors, which generalized blocks lack away
        from rank one, are computed afresh.

        Returns
        -------
        ICLSSResults
        """
        model, estimate = self.model, self._estimate
        pure = model._twin if model.generalized else model
        if model.generalized and not model._convertible(estimate.fixed):
            raise ValueError("the pure form would change the fixed MA, state noise or mixing parameters; free them")
        fixed = model._renumbered(estimate.fixed, pure)
        forms, params = model._forms(estimate.fixed), np.empty(pure.k_params)
        own = forms.convert(self.params[self._free_params_index], forms.own, forms.pure)
        params[list(fixed)] = list(fixed.values())
        params[np.delete(np.arange(len(params)), list(fixed))] = forms.canonical(own)
        return pure._wrap(replace(estimate, params=params, fixed=fixed, covariance=None, source=None, first_state=None))

    def bootstrap(self, *args: Any, **kwargs: Any) -> BootstrapResults:
        """Refit the model to resampled data, with the arguments of the other models' ``bootstrap``.

        Each refit starts from the estimates, so the sources keep their order and signs. If the estimates are
        invertible, so are the replicates.
        """
        draws, fixed = super().bootstrap(*args, **kwargs), self._estimate.fixed
        if self.source_summary()["invertible"].all():
            forms, free = self.model._forms(fixed), self._free_params_index
            draws.params.iloc[:, free] = [forms.invertible(row) for row in draws.params.to_numpy()[:, free]]
        return draws

    def plot_sources(
        self, rows: slice | None = None, *, ax: Any = None, figsize: tuple[float, float] | None = None
    ) -> Figure:
        """Draw the sources against time.

        Parameters
        ----------
        rows : slice, optional
            Positions of the rows to show; all by default.
        ax : Axes or array of them, optional
            Where to draw: one for each panel, row by row.
        figsize : tuple, optional
            Width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if not isinstance(rows, slice | None):
            raise TypeError(f"rows must be a slice of positions, such as slice(0, 500), not {rows!r}")
        return figures.plot_series(self.sources.iloc[rows or slice(None)], ax, figsize)

    def plot_spectra(
        self,
        frequencies: ArrayLike | None = None,
        fs: float = OWN_RATE,
        *,
        ax: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Draw `source_spectra`, which takes the same `frequencies` and `fs`, and return the figure."""
        unit = "cycles per sample" if self._labels.rate(fs) == 1 else "cycles per unit time"
        return figures.plot_spectra(self.source_spectra(frequencies, fs), unit, ax, figsize)

    def plot_poles(self, *, ax: Any = None, figsize: tuple[float, float] | None = None) -> Figure:
        """Draw the sources' poles and zeros in the complex plane, and return the figure."""
        return figures.plot_roots(self.poles, self.zeros, ax, figsize)

    @staticmethod
    def _restore(model_class: type[Model], state: dict[str, Any]) -> Results:
        """Take the channels of a file that names no subspace as it was fitted: at full rank."""
        return Results._restore(model_class, state | {"context": {"subspace": ()} | state["context"]})

    def _summary_rows(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [("Blocks:", "generalized" if self.model.generalized else "pure"), *super()._summary_rows()[1]]
        return f"ICLSS({listing(self.model.orders)})", rows

    def _model_notes(self) -> list[Note]:
        table = self.source_summary()
        is_near = (self._spec.initial == "stationary") & is_near_circle(table["pole_radius"], self.nobs)
        advice = np.array([circle_advice(max(poles, key=abs), self.nobs) for poles in self.poles.values()])
        near = "A pole of {} cannot be told from the unit circle in so few rows: "
        doubts = [
            *((is_near & (advice == one), near + one, "EstimationWarning") for one in dict.fromkeys(advice.tolist())),
            (~table["stable"], "A pole of {} is on or outside the unit circle: it is not stationary.", None),
            (
                table["near_cancellation"],
                "A pole and a zero of {} nearly cancel, so the coefficients are poorly determined; try a lower order.",
                "EstimationWarning",
            ),
            (~table["controllable"], "The block of {} is not controllable: it has more states than it uses.", None),
            (~table["invertible"], "The MA part of {} is not invertible.", None),
            (
                (table["zero_radius"] - 1).abs() < _ON_CIRCLE,
                "A zero of {} is on the unit circle, as is common when noise hides the weak end of a spectrum. Wald "
                "intervals do not hold for its MA coefficients or the scale of its loadings.",
                None,
            ),
        ]
        notes = [
            Note(text.format(listing(table.index[which].tolist())), kind) for which, text, kind in doubts if which.any()
        ]
        if self.model.generalized and max(self.model.orders) > 1:
            text = (
                "Generalized blocks are not identified: many noise covariances give one spectrum. fit() reports the "
                "one of rank 1, and to_pure() gives the identified model."
            )
            notes.append(Note(text))
        return notes
