"""The results of MultilevelVAR."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from scipy import linalg, stats
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from statespace_em.base.prediction import each_panel
from statespace_em.base.results import Results
from statespace_em.data.arguments import check_count, check_level, critical_value, listing, read_channels
from statespace_em.data.observations import conform, trend_columns
from statespace_em.data.values import as_numbers, as_table
from statespace_em.engine import Engine, by_lag
from statespace_em.information.covariance import Covariance
from statespace_em.models.embedded_var.granger import all_links, read_sides
from statespace_em.models.embedded_var.prior import describe, prior_name
from statespace_em.models.multilevel_var.conditional import SubjectPrediction, forecast, subject_systems
from statespace_em.models.multilevel_var.likelihood import MarginalLikelihood, SubjectEstimates
from statespace_em.models.multilevel_var.search import refit_subjects
from statespace_em.models.multilevel_var.table import completed, new_between, read_between
from statespace_em.numerics.linalg import inverse_root
from statespace_em.plotting.canvas import Figure, Size
from statespace_em.plotting.series import Band, plot_bands
from statespace_em.plotting.subjects import plot_network, plot_spread
from statespace_em.reporting.markup import HypothesisTest, as_text
from statespace_em.reporting.notes import Note, counted
from statespace_em.resampling.bootstrap import BootstrapResults, collect
from statespace_em.resampling.replicates import replicate
from statespace_em.runtime.parallel import Seed, as_generator
from statespace_em.runtime.progress import showing

if TYPE_CHECKING:
    from statespace_em.models.multilevel_var.model import MultilevelVAR


class MultilevelVARResults(Results):
    """The results of `MultilevelVAR.fit`: the population's parameters, and what they and the data say of each subject.

    ``signal``, ``fittedvalues``, ``resid`` and the forecasts take each subject's estimated coefficients as known.
    """

    model: "MultilevelVAR"

    @property
    def _marginal(self) -> MarginalLikelihood:
        return cast(MarginalLikelihood, self.model._likelihood())

    @cached_property
    def _estimates(self) -> SubjectEstimates:
        return self._marginal.estimates(self.params)

    def _find_covariance(self, cov_type: str) -> Covariance:
        self.model._check_cov_type(cov_type)
        return super()._find_covariance(cov_type)

    @cached_property
    def llf_error(self) -> float:
        """An estimate of the error of `llf`: how far a rule with four times the points moves it. 0 if it is exact."""
        return abs(self._marginal.finer_at(self.params).value(self.params) - self.llf)

    @cached_property
    def df_model(self) -> float:
        """The number of free parameters, less what a prior decides in place of the data."""
        count = len(self._free_params_index)
        return count if self.model.prior is None else count - self._covariance().shrinkage

    def _contrasts(self, covariates: np.ndarray) -> np.ndarray:
        """Return the matrix that takes the parameters to the expected values of a subject with these `covariates`."""
        effects = self._marginal.study.effects
        return np.array([effects.expected(one, covariates[None])[0] for one in np.eye(len(self.params))]).T

    @cached_property
    def _population(self) -> np.ndarray:
        """The `_contrasts` at the mean of the covariates in the fitted sample."""
        return self._contrasts(np.asarray(self._spec.context.learnt.get("covariate_means", ())))

    def _cov_of(self, contrasts: np.ndarray) -> np.ndarray:
        """Return the covariance of some contrasts, which is NaN only for those that lack one."""
        contrasts = contrasts * ~np.isin(np.arange(len(self.params)), list(self._estimate.fixed))
        return np.reshape(self.cov_params(r_matrix=contrasts), (len(contrasts),) * 2) if len(contrasts) else np.eye(0)

    @property
    def coefs(self) -> np.ndarray:
        """The population's mean coefficients ``[lag, target, source]``, at the mean of any covariates."""
        return by_lag((self._population @ self.params)[self._marginal.study.effects.coef_index])

    @property
    def sigma_u(self) -> np.ndarray:
        """The covariance of the driving noise; if that varies, with the median subject's variances."""
        return self._system.state_cov[: self.model.k_endog, : self.model.k_endog].copy()

    @property
    def subject_coefs(self) -> np.ndarray:
        """Each subject's shrunken coefficients ``[subject, lag, target, source]``, as in ``model.subjects``."""
        return by_lag(self._estimates.values[:, self._marginal.study.effects.coef_index])

    @property
    def _effect_names(self) -> list[str]:
        effects, names = self._marginal.study.effects, self._labels.names
        means = [f"const.{name}" for name in names[: len(effects.offsets)]]
        return means + [self.model._value_names[i] for i in effects.random]

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects between subjects, means first, as in statsmodels' ``MixedLM``."""
        effects, names = self._marginal.study.effects, self._effect_names
        of_means = self._system.initial_cov[effects.n_lagged :, effects.n_lagged :]
        cov = linalg.block_diag(of_means, np.diag(self.params[effects.spreads] ** 2))
        return pd.DataFrame(cov.reshape(len(names), len(names)), names, names)

    @property
    def random_effects(self) -> dict[Any, pd.Series]:
        """For each subject, the posterior means of its deviations from what its covariates predict."""
        names, own = self._effect_names, zip(self.model.subjects, self._estimates.deviations, strict=True)
        return {subject: pd.Series(values, names, copy=True) for subject, values in own}

    @property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """For each subject, the posterior covariance of those deviations, given the population's parameters."""
        names, own = self._effect_names, zip(self.model.subjects, self._estimates.cov, strict=True)
        return {subject: pd.DataFrame(cov, names, names, copy=True) for subject, cov in own}

    def _effect_contrasts(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected value of each random effect under `contrasts`, and its slopes in the parameters."""
        effects, n = self._marginal.study.effects, self.model.k_endog
        means = contrasts[: len(effects.offsets)] * (self.model.trend != "n")
        slopes = np.vstack([means, contrasts[effects.random]])
        values, variances = slopes @ self.params, effects.structure.patterns.state_cov.diagonal()[:n]
        if "state_var" in self.model.random:
            own = np.maximum(self.params[variances], 1e-300)
            values[-n:], slopes[np.arange(-n, 0), variances] = np.log(own), 1 / own
        return values, slopes

    def subject_params(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each subject's own means, coefficients and log variances, as far as these are random.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - `alpha`.

        Returns
        -------
        DataFrame
            Indexed by subject and parameter, with the posterior mean ``estimate``, ``std err``, ``lower`` and
            ``upper``. The errors include those of the population's mean and spread, as far as the subject's own
            data leave the estimate to them.
        """
        found, covariates, width = self._estimates, self._marginal.study.covariates, critical_value(alpha)
        base, *more = (self._effect_contrasts(self._contrasts(one)) for one in np.eye(covariates.shape[1] + 1)[:, 1:])
        weights = np.column_stack([1 - covariates.sum(axis=1), covariates])
        values, slopes = (np.array(parts) for parts in zip(base, *more, strict=True))
        covs = np.array([self._cov_of(own) for own in slopes.swapaxes(0, 1)]).reshape(-1, len(values), len(values))
        spreads = self._cov_of(np.eye(len(self.params))[self._marginal.study.effects.spreads]).diagonal()
        spreads = np.r_[np.zeros(len(covs) - len(spreads)), np.nan_to_num(spreads)]
        shared = found.unexplained**2 * (np.einsum("si,eij,sj->se", weights, covs, weights) + spreads)
        mean = weights @ values + found.deviations
        error = np.sqrt(
            np.maximum(np.einsum("sii->si", found.cov), 0) + (shared if self._covariance().is_computed else 0)
        )
        table = {"estimate": mean, "std err": error, "lower": mean - width * error, "upper": mean + width * error}
        subjects = self.model.subjects
        index = pd.MultiIndex.from_product([subjects, self._effect_names], names=[subjects.name, "parameter"])
        return pd.DataFrame({name: one.ravel() for name, one in table.items()}, index)

    def _wald(self, targets: list[int], sources: list[int]) -> tuple[float, int]:
        index = by_lag(self._marginal.study.effects.coef_index)[:, targets][:, :, sources].ravel()
        cov = self._cov_of(contrasts := self._population[index])
        if np.isnan(cov).any():
            raise ValueError("this test needs standard errors, and there are none for its coefficients. See summary()")
        is_free, estimates = cov.diagonal() > 0, contrasts @ self.params
        if estimates[~is_free].any():
            return np.inf, max(int(is_free.sum()), 1)
        whitened = estimates[is_free] @ inverse_root(cov[np.ix_(is_free, is_free)])
        return float(whitened @ whitened), int(is_free.sum())

    def test_causality(self, caused: Any, causing: Any = None, signif: float = 0.05) -> HypothesisTest:
        """Test by Wald that the population's mean coefficients from some channels to others are all zero.

        Parameters
        ----------
        caused, causing : label, position or list of them
            The targets, and the sources, which by default are all other channels.
        signif : float
            The level of the test.

        Returns
        -------
        statsmodels.tsa.vector_ar.hypothesis_test_results.HypothesisTestResults
        """
        check_level(signif, "signif")
        names = self._labels.names
        targets, sources = read_sides(self._labels.columns, caused, causing)
        statistic, df = self._wald(targets, sources)
        if not df:
            raise ValueError("fixed coefficients already decide this hypothesis; fit without fixing them")
        sides = [", ".join(names[i] for i in side) for side in (sources, targets)]
        hypothesis = f"H_0: on average over subjects, there is no effect of {sides[0]} on {sides[1]}"
        return HypothesisTest(statistic, df, signif, "wald", "Granger causality Wald-test", hypothesis)

    def granger(self) -> pd.DataFrame:
        """Return ``statistic``, ``df`` and the uncorrected ``pvalue`` of each link, by ``(target, source)``."""
        targets, sources, index = all_links(self._labels.columns)
        tests = [self._wald([int(target)], [int(source)]) for target, source in zip(targets, sources, strict=True)]
        table = pd.DataFrame(tests, index, ["statistic", "df"])
        return table.assign(pvalue=stats.chi2.sf(table["statistic"], table["df"].clip(lower=1)))

    def plot_network(self, alpha: float = 0.05, *, lag: int = 1, ax: Any = None, figsize: Size = None) -> Figure:
        """Draw the population's mean coefficients as arrows on a circle of the channels.

        Parameters
        ----------
        alpha : float
            Only coefficients with a lower uncorrected p-value are drawn; 1 draws all. Own lags stand in the nodes.
        lag : int
            The lag to draw.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        figsize : tuple, optional
            The width and height of that, in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if check_count("lag", lag, 1) > self.model.order:
            raise ValueError(f"lag must be at most the order, {self.model.order}, not {lag}")
        coefs, title, shown = self.coefs[lag - 1], f"Mean coefficients at lag {lag}", True
        if alpha != 1:
            index = by_lag(self._marginal.study.effects.coef_index)[lag - 1]
            errors = np.sqrt(self._cov_of(self._population[index.ravel()]).diagonal()).reshape(index.shape)
            if np.isnan(errors).any():
                raise ValueError("some coefficients have no standard errors; see summary(), or draw all with alpha=1")
            shown, title = np.abs(coefs) > critical_value(alpha) * errors, f"{title}, p < {alpha:g}"
        return plot_network(coefs, np.broadcast_to(shown, coefs.shape), self._labels.names, title, ax, figsize)

    def plot_subjects(self, params: Any = None, alpha: float = 0.05, *, ax: Any = None, figsize: Size = None) -> Figure:
        """Draw each subject's estimate with its interval, in rising order, beside the population's mean.

        Parameters
        ----------
        params : str or list of str, optional
            Names from `cov_re`; by default all.
        alpha : float
            The intervals have level 1 - `alpha`.
        ax : Axes or array of them, optional
            Where to draw: one for each panel, row by row.
        figsize : tuple, optional
            Width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        names = self._effect_names
        chosen = names if params is None else [params] if isinstance(params, str) else list(params)
        if not chosen or not set(chosen) <= set(names):
            raise ValueError(f"params must name random effects, which are {listing(names) or 'absent here'}")
        places, table = [names.index(name) for name in chosen], self.subject_params(alpha)
        band = Band(
            *(table[part].to_numpy().reshape(-1, len(names))[:, places] for part in ("estimate", "lower", "upper"))
        )
        means, title = self._effect_contrasts(self._population)[0][places], f"{100 * (1 - alpha):g}% intervals"
        return plot_spread(band, means, chosen, self.model.k_endog, title, ax, figsize)

    def _spread_table(self, alpha: float) -> SimpleTable:
        values, slopes = self._effect_contrasts(self._population)
        errors, spreads = np.sqrt(self._cov_of(slopes).diagonal()), np.sqrt(self.cov_re.to_numpy().diagonal())
        reach = critical_value(alpha) * spreads
        cells = [
            [f"{x:.4g}" for x in row]
            for row in zip(values, errors, spreads, values - reach, values + reach, strict=True)
        ]
        headers = ["mean", "std err", "spread", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        title = "The population: means, standard deviations between subjects, and the range of subjects"
        return as_text(SimpleTable(cells, headers, self._effect_names, title=title, txt_fmt=fmt_params))

    def summary(
        self, alpha: float = 0.05, start: int | None = None, title: str | None = None, **kwargs: Any
    ) -> Summary:
        """Return statsmodels' summary, after a table of the population's effects and their spread between subjects."""
        summary = super().summary(alpha, start, title, **kwargs)
        if self._effect_names:
            summary.tables.insert(1, self._spread_table(alpha))
        return summary

    def _summary_rows(self) -> tuple[str, list[tuple[str, str]]]:
        model, rows = self.model, [("No. Subjects:", str(len(self.model.subjects)))]
        return f"MultilevelVAR({model.order})", rows + ([("Prior:", prior_name(model.prior))] if model.prior else [])

    def _summary_lines(self) -> list[str]:
        prior, lines = self.model.prior, super()._summary_lines()
        return lines + ([describe(prior, self.model.k_endog, has_means=False)] if prior else [])

    @property
    def skipped_panels(self) -> list[Any]:
        """The labels of the subjects that had no observations."""
        if self._labels.keys is None:
            return []
        return self._labels.index.get_level_values(0).unique().difference(self.model.subjects, sort=False).tolist()

    def _skipped_notes(self) -> list[Note]:
        return counted(self.skipped_panels, "subjects without data were skipped")

    def _linear_llf(self) -> float:
        system, data = self.model._as_linear(self.params)
        return Engine(data, self.model.k_states).evaluate(system.pack(), 0).llf

    @property
    def _signal_var(self) -> np.ndarray:
        return self._traced("signal_var")

    def panel(self, label: Any) -> Self:
        """Return the results on the rows of one subject, with the population's parameters."""
        self.model._subjects.number(label)
        endog, exog = self._spec.observations.as_given()
        rows = endog.index.get_level_values(0) == label if self._labels.keys is not None else slice(None)
        return self._carried(self.model._clone(endog[rows], None if exog is None else exog[rows], {}))

    @property
    def smoother_results(self) -> Any:
        """Not available: each subject has a smoother of its own."""
        raise ValueError("MultilevelVAR has no one smoother of statsmodels; use signal, states or smoothed_state")

    def _new_data(self, endog: Any, exog: Any, options: dict[str, Any], continues: bool) -> tuple[Any, Any]:
        """Return new data with a row for each prompt, and put their covariates in `options` in the model's order."""
        if options.get("between") is not None:
            options["between"] = new_between(options["between"], self.model._between)
        return completed(endog, exog, self.model.trend == "ct", self._labels.index, continues)

    def apply(self, endog: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Self:
        """Return the results of the population's parameters on other subjects, or with `refit` of a fit started there.

        ``between`` gives their covariates, which are matched by name. The other arguments are as in the other models.
        """
        data = self._new_data(endog, exog, kwargs, continues=False)
        # Naming the initial state says that it belongs to no particular first row.
        kwargs.setdefault("initial_state", "stationary")
        return super().apply(*data, *args, **kwargs)

    def append(self, endog: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Self:
        """Return the results on the data with further prompts, days or subjects, otherwise as `apply`."""
        data, old = self._new_data(endog, exog, kwargs, continues=True), self.model._between
        if isinstance(new := kwargs.get("between"), pd.DataFrame):
            kwargs["between"] = pd.concat([old[~old.index.isin(new.index)], read_between(new, new.index[:0])])
        return super().append(*data, *args, **kwargs)

    def get_prediction(self, *args: Any, **kwargs: Any) -> SubjectPrediction:  # type: ignore[override]
        """Return each row's prediction from the subject's earlier rows, with variances. It takes no arguments."""
        if any(one is not None and one is not False for one in (*args, *kwargs.values())):
            raise NotImplementedError("MultilevelVAR predicts all rows at once; select from them, or use get_forecast")
        found, system = self.model._trace(self.params, "forecast", "predicted_cov"), self._system
        covs = system.design @ found["predicted_cov"] @ system.design.T + system.obs_cov
        return SubjectPrediction(found["forecast"], covs, self._labels)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Return the mean of `get_prediction`."""
        return self.get_prediction(*args, **kwargs).predicted_mean

    def _future_inputs(self, steps: int, exog: Any) -> list[np.ndarray]:
        """Return each subject's trend and regressors in its next rows."""
        model, observations = self.model, self._spec.observations
        if (exog is None) == bool(model.k_exog):
            need = f"the regressors {model.exog_names}; pass their new values as exog"
            raise ValueError(f"the model has {need if model.k_exog else 'no regressors; leave exog out'}")
        if isinstance(exog, pd.DataFrame | pd.Series) and exog.index.nlevels > 2:
            exog = exog.droplevel(list(range(1, exog.index.nlevels - 1)))
        each, found = each_panel({"exog": exog}, {"exog": 2}, replace(self._labels, keys=model.subjects)), []
        for own, days in zip(each, self._marginal.study.days, strict=True):
            values = np.empty((steps, 0))
            if model.k_exog:
                table = conform(own["exog"], observations.exog_columns, "exog", observations.is_exog_named)
                values = np.array(as_numbers(as_table(table, "exog"), "exog"), dtype=float)
            if values.shape != (steps, model.k_exog) or not np.isfinite(values).all():
                raise ValueError(f"exog must have {steps} rows of {model.k_exog} finite values for each subject")
            found.append(np.hstack([trend_columns(model.trend, [steps], self._spec.dataset.lengths[days[-1]]), values]))
        return found

    def get_forecast(  # type: ignore[override]
        self, steps: int = 1, signal_only: bool = False, *, exog: Any = None
    ) -> SubjectPrediction:
        """Forecast each subject's next rows, as a continuation of its last day.

        Parameters
        ----------
        steps : int
            The number of rows.
        signal_only : bool
            Whether the variances leave out the observation noise. The means are the same.
        exog : array_like, optional
            The regressors in those rows: one table for all subjects, or a dict or MultiIndex frame by subject.

        Returns
        -------
        SubjectPrediction
            With ``predicted_mean``, ``se_mean``, ``conf_int`` and ``summary_frame``.
        """
        steps, labels, last = check_count("steps", steps, 1), self._labels, self.model._subjects.panels[1:] - 1
        inputs, final = self._future_inputs(steps, exog), self.model._trace(self.params, "final")
        own = subject_systems(self._marginal.study, self._estimates), final["final_state"], final["final_cov"], inputs
        means, covs = map(np.concatenate, zip(*map(partial(forecast, signal_only=signal_only), *own), strict=True))
        keys = None if labels.keys is None else labels.keys[last]
        return SubjectPrediction(means, covs, labels.relabelled(keys, [labels.ahead(steps, panel) for panel in last]))

    def plot(
        self,
        steps: int = 0,
        channels: Any = None,
        alpha: float = 0.05,
        *,
        start: int = 0,
        panel: Any = None,
        ax: Any = None,
        figsize: Size = None,
        **kwargs: Any,
    ) -> Figure:
        """Draw the data, signal and any forecast of the subject `panel`, by default the first, its days end to end.

        The other arguments are those of the other models' ``plot``.
        """
        label = self.model.subjects[0] if panel is None else panel
        one, width, names = self.panel(label), critical_value(alpha), self._labels.names
        chosen = (
            list(range(len(names))) if channels is None else read_channels(self._labels.columns, channels, "channels")
        )
        found = one.model._trace(self.params, "signal", "signal_var")
        bands = {"signal": Band.around(found["signal"][start:], width * np.sqrt(found["signal_var"][start:].clip(0)))}
        if check_count("steps", steps):
            ahead = one.get_forecast(steps, **kwargs)
            mean, error = (np.reshape(np.asarray(part), (steps, -1)) for part in (ahead.predicted_mean, ahead.se_mean))
            bands["forecast"] = Band.around(mean, width * error)
        bands = {name: Band(*(part[:, chosen] for part in band)) for name, band in bands.items()}
        rows = np.r_[np.arange(one.nobs)[start:], one.nobs : one.nobs + steps]
        times, title = (
            pd.Index(rows + 1, name="prompt, days end to end"),
            f"{100 * (1 - alpha):g}% bands, subject {label}",
        )
        return plot_bands(times, [names[j] for j in chosen], bands, one.model.endog[start:, chosen], title, ax, figsize)

    def bootstrap(
        self,
        n_boot: int = 200,
        n_jobs: int | None = None,
        rng: Seed = None,
        *,
        method: str = "subjects",
        disp: bool | None = None,
    ) -> BootstrapResults:
        """Refit the model to subjects drawn with replacement. The arguments are as in the other models."""
        n_boot, fixed = check_count("n_boot", n_boot, 2), self._estimate.fixed
        if method != "subjects":
            raise ValueError(f'the bootstrap of MultilevelVAR has only method="subjects", not {method!r}')
        self._require_own_data("bootstrap")
        free, estimate = self._spec.free(fixed), pd.Series(self.params, self.model.param_names)
        work = partial(refit_subjects, self.model._objective(fixed), self.params[free])
        with showing(disp):
            return collect(estimate, free, replicate(work, 1, n_boot, as_generator(rng), n_jobs, "Bootstrap"), method)

    def _profile_limits(self, alpha: float) -> np.ndarray:
        if not self._marginal.is_exact:
            raise NotImplementedError(
                "profile intervals need an exact likelihood; with random coefficients use bootstrap"
            )
        return super()._profile_limits(alpha)

    def _refuse(self, *args: object, **kwargs: object) -> Any:
        """Not available: subjects differ, so no one linear model describes the data."""
        raise NotImplementedError(
            "MultilevelVAR has no single system of matrices. Use append or apply for new rows, coefs and "
            "subject_coefs for the dynamics, and se.simulate.multilevel_var to simulate"
        )

    extend = simulate = impulse_responses = news = _refuse
