"""What a release offers: its public names with their arguments, the keys of a fit, and the numbers of its saved files.

Run as a script under a release, this writes that release's record, the subclass in its manual, and those of its saved
files that do not exist yet: ``python tests/support/interface.py 0.3.0``. A new release needs an entry in `FILES`, a fit
in `FITS` for each new model and option, and its new kinds of object in `objects`.
"""

import inspect
import json
import re
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import statespace_em as se

SAVED = Path(__file__).parents[1] / "saved"
RECORDS = Path(__file__).parents[1] / "released"
MODELS = ("EmbeddedVAR", "LinearStateSpace", "ICLSS", "TimeVaryingVAR", "PenalizedLDS")
SUBCLASS_PAGE = Path(__file__).parents[2] / "docs/architecture.md"
COEFS = [[[0.8, 0.3], [0, 0.6]]]


def series(nobs=120):
    return se.simulate.noisy_var(COEFS, nobs, 0.3, rng=0)


def trials():
    return list(series(180).to_numpy().reshape(6, 30, 2))


def mixture():
    mixing = [[2, 0.5], [-1, 1], [1, 1]]
    return se.simulate.arma_mixture([[1.2, -0.7], [-0.8, -0.5]], [[0.3], [-0.4]], mixing, 150, 0.7, rng=0).observed


def wide_model():
    return se.PenalizedLDS(se.simulate.sparse_lds(12, 2, 40, radius=0.7, rng=0).endog, 2, transition_penalty=1.0)


def factor_model():
    options = {"design": "lower", "state_cov": "identity", "obs_intercept": "full", "initial_state": "stationary"}
    noise = np.random.default_rng(0).standard_normal((120, 5))
    return se.LinearStateSpace(series().to_numpy() @ [[1, 0.5, -1, 0, 1], [0, 1, 1, -1, 0.5]] + noise, 2, **options)


def average_reference():
    data = mixture()
    data["fourth"] = np.random.default_rng(1).standard_normal(len(data))
    return data.sub(data.mean(axis=1), axis=0)


def with_a_link_fixed():
    model = se.EmbeddedVAR(series())
    with model.fix_params({"L1.y1.y2": 0}):
        return model.fit(n_starts=1)


def regimes(nobs=120):
    return np.repeat(["calm", "wild"], nobs // 2)


def changing_variance():
    return series().mul(np.where(regimes() == "wild", 2.5, 1), axis=0)


def regressor():
    return pd.DataFrame({"z": np.random.default_rng(2).standard_normal(120)})


def study():
    return se.simulate.multilevel_var(COEFS, 12, 10, n_days=3, missing=0.1, rng=0).observed


def with_random_variances():
    options = {"random": ("mean", "L1.y1.y1", "state_var"), "prior": "weak", "n_points": 32}
    return se.MultilevelVAR(study(), **options).fit(n_starts=1)


def shared_volatility():
    data = [trial * np.where(regimes(30) == "wild", 2.5, 1)[:, None] for trial in trials()]
    return se.TimeVaryingVAR(data, shared_paths=True, volatility=regimes(30), prior="weak").fit()


FITS_OF_A4543DA = {
    "EmbeddedVAR": lambda: se.EmbeddedVAR(series()).fit(n_starts=3),
    "EmbeddedVAR-prior": lambda: se.EmbeddedVAR(trials(), order=2, prior_sd=0.5).fit(n_starts=1),
    "EmbeddedVAR-noiseless": lambda: se.EmbeddedVAR(series(), obs_cov="zero").fit(),
    "EmbeddedVAR-fixed": with_a_link_fixed,
    "EmbeddedVAR-extended": lambda: se.EmbeddedVAR(series()[:100], trend="ct").fit(n_starts=1).extend(series()[100:]),
    "EmbeddedVAR-em": lambda: se.EmbeddedVAR(series()).fit_em(),
    "LinearStateSpace": lambda: factor_model().fit(n_starts=1),
    "ICLSS": lambda: se.ICLSS(mixture()).fit(n_starts=1),
    "ICLSS-generalized": lambda: se.ICLSS(mixture(), generalized=True).fit(n_starts=1),
    "ICLSS-short-rank": lambda: se.ICLSS(average_reference()).fit(n_starts=1),
    "TimeVaryingVAR": lambda: se.TimeVaryingVAR(series()).fit(n_starts=1),
    "TimeVaryingVAR-shared": lambda: se.TimeVaryingVAR(trials(), shared_paths=True, remove_evoked=True).fit(),
    "PenalizedLDS": lambda: wide_model().fit(),
    "se.fit": lambda: se.fit(sm.tsa.SARIMAX(series()["y1"], order=(1, 0, 0)), n_starts=1),
}
FITS = FITS_OF_A4543DA | {
    "EmbeddedVAR-weak": lambda: se.EmbeddedVAR(series(), prior="weak").fit(n_starts=1),
    "EmbeddedVAR-regimes": lambda: se.EmbeddedVAR(changing_variance(), volatility=regimes()).fit(n_starts=1),
    "EmbeddedVAR-smooth": lambda: se.EmbeddedVAR(changing_variance(), volatility="smooth").fit(n_starts=1),
    "EmbeddedVAR-cluster": lambda: se.EmbeddedVAR(study()).fit(n_starts=1, cov_type="cluster"),
    "EmbeddedVAR-passband": lambda: se.EmbeddedVAR(series(600), passband=(1, 40), fs=100).fit(),
    "MultilevelVAR-variances": with_random_variances,
    "TimeVaryingVAR-exog": lambda: se.TimeVaryingVAR(series(), exog=regressor()).fit(n_starts=1),
    "TimeVaryingVAR-weak": lambda: se.TimeVaryingVAR(series(), prior="weak").fit(n_starts=1),
    "TimeVaryingVAR-regimes": lambda: se.TimeVaryingVAR(changing_variance(), volatility=regimes()).fit(n_starts=1),
    "TimeVaryingVAR-smooth": lambda: se.TimeVaryingVAR(changing_variance(), volatility="smooth").fit(n_starts=1),
    "TimeVaryingVAR-shared-regimes": shared_volatility,
}
# Files of format 4 whose fits are not in `FITS`.
OTHER_FILES = ("EmbeddedVAR-joined", "EmbeddedVAR-minnesota", "LinearStateSpace-diffuse", "MultilevelVAR")
# The saved files of each release, by the label under which its record has their numbers.
FILES = {
    "e291eea": {name: SAVED / f"{name}-v1.zip" for name in MODELS},
    "a4543da": {name: SAVED / f"{name}-v3.zip" for name in FITS_OF_A4543DA if name != "se.fit"},
    "0.3.0": {name: SAVED / f"{name}-v4.zip" for name in (*FITS, *OTHER_FILES) if name != "se.fit"},
}


@cache
def fitted(name):
    return FITS[name]()


def unwrapped(results):
    return getattr(results, "_results", results)


def objects(release):
    """One of every kind of object that the release's reference names, made from its own files."""
    files = FILES[release]
    found = {"se": se, "se.simulate": se.simulate}
    for name in MODELS:
        results = se.load(files[name])
        found |= {name: results.model, f"{name} results": unwrapped(results)}
    var = se.load(files["EmbeddedVAR"])
    found |= {"spectrum": var.spectrum(), "rpdc": var.rpdc(), "bootstrap": var.bootstrap(3)}
    wide = se.PenalizedLDS(np.random.default_rng(0).standard_normal((40, 9)), 2)
    found |= {"penalty selection": wide.select_penalty([0], [0], maxiter=2), "forecast": wide.fit().get_forecast(1)}
    if release == "e291eea":
        return found
    panels, shared = se.load(files["EmbeddedVAR-prior"]), se.load(files["TimeVaryingVAR-shared"])
    found |= {
        "shared path": shared.model,
        "shared path results": unwrapped(shared),
        "measure": var.pdc(),
        "measure over time": shared.gpdc(stride=20),
        "impulse responses": var.irf(3),
        "variance decomposition": var.fevd(3),
        "granger": var.granger(),
        "causality test": var.test_causality("y1", "y2"),
        "instantaneous causality test": var.test_inst_causality("y1"),
        "whiteness test": var.test_whiteness(5),
        "link test": panels.surrogate_test("gpdc", n_surrogates=2),
        "link intervals": panels.resample_trials("gpdc", n_boot=3),
        "rotated factors": se.load(files["LinearStateSpace"]).rotate_factors(),
        "matrices": var.matrices,
        "wide matrices": se.load(files["PenalizedLDS"]).matrices,
        "source match": se.match_sources(series(), series()),
        "simulated mixture": se.simulate.galka_arma(50, rng=0),
        "simulated wide data": se.simulate.sparse_lds(12, 2, 40, rng=0),
    }
    if release == "a4543da":
        return found
    names = "MultilevelVAR-variances", "EmbeddedVAR-weak", "TimeVaryingVAR"
    subjects, weak, paths = (se.load(files[name]) for name in names)
    draws, band = weak.sample(128, rng=0), se.load(files["EmbeddedVAR-passband"])
    group = [se.EmbeddedVAR(trial, obs_cov="zero").fit() for trial in np.split(series(1200).to_numpy(), 10)]
    return found | {
        "MultilevelVAR": subjects.model,
        "MultilevelVAR results": unwrapped(subjects),
        "forecast of subjects": subjects.get_forecast(1),
        "parameters of subjects": subjects.subject_params(),
        "granger of subjects": subjects.granger(),
        "simulated subjects": se.simulate.multilevel_var(COEFS, 3, 10, rng=0),
        "prior": weak.model.prior,
        "posterior": draws,
        "posterior table": draws.summary_frame(),
        "forecast with draws": weak.get_forecast(2, draws=draws),
        "passband": band.model,
        "passband results": unwrapped(band),
        "reversal test": se.EmbeddedVAR(series(1200), obs_cov="zero").fit().time_reversed_granger(),
        "group test": se.compare_groups(group[:5], group[5:], band=(0.05, 0.2), rng=0),
        "outliers": var.outliers(2),
        "responses by date": paths.irf(3, at=[20, 80], n_draws=20, rng=0),
        "decompositions by date": paths.fevd(3, at=[20, 80], n_draws=20, rng=0),
        "constancy test": paths.test_constancy(2, rng=0),
        "baseline test": shared.compare_baseline((0, 9), band=(0.05, 0.2), n_boot=19, rng=0),
    }


def keys(name):
    """The keys and columns that users read from a new fit."""
    results = fitted(name)
    found = {key: getattr(results, key, None) for key in ("mle_retvals", "mle_settings", "maxima", "em_history")}
    if name == "se.fit":
        found["maxima"] = results.mle_retvals["maxima"]
    return {key: sorted(table) for key, table in found.items() if table is not None}


def arguments(function):
    """Name, kind and default of each argument, in order."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def surface(item):
    """Each public name, with its arguments if it is a function or class of this package. A table has its columns."""
    if isinstance(item, pd.DataFrame):
        return dict.fromkeys(item.columns)
    names = item.__all__ if inspect.ismodule(item) else [name for name in dir(item) if not name.startswith("_")]
    out = {}
    for name in names:
        value = inspect.getattr_static(item, name, None)
        is_callable = inspect.isroutine(value) or inspect.isclass(value)
        is_ours = getattr(value, "__module__", "").startswith("statespace_em")
        is_lazy = hasattr(value, "__get__") and not callable(value) and not isinstance(value, classmethod)
        out[name] = arguments(getattr(item, name)) if is_callable and is_ours and not is_lazy else None
    return out


def numbers(path):
    """About twenty entries of each main output of a saved file."""
    results, name = se.load(path), path.name.split("-")[0]
    found = {key: getattr(results, key) for key in ("llf", "aic", "bic", "df_model", "params")}
    if getattr(results.model, "passband", None) is not None:  # which says nothing of the series in time
        return thinned(found | {"bse": results.bse, "gpdc": results.gpdc(10).value})
    found["signal"] = results.signal
    future = {"exog": np.ones((3, results.model.k_exog))} if getattr(results.model, "k_exog", 0) else {}
    if path.name == "LinearStateSpace-v1.zip":
        future["transition_scale"] = np.ones((3, results.model.k_states))
    found["forecast"] = results.forecast(3, **future)
    if name != "PenalizedLDS":
        found |= {"bse": results.bse, "cov": results.cov_params(), "resid": results.resid}
    if name == "MultilevelVAR":
        found |= {"coefs": results.subject_coefs, "cov_re": results.cov_re}
    if name in ("EmbeddedVAR", "TimeVaryingVAR"):
        found |= {"coefs": results.coefs, "rpdc": results.rpdc(0.1).pvalue, "pdc": results.pdc(0.1).value}
    if name == "ICLSS":
        found |= {"sources": results.sources, "mixing": results.mixing}
    if name != "PenalizedLDS" and not path.name.endswith("v1.zip"):
        found["maxima"] = results.maxima[["llf", "n_starts"]]
    return thinned(found)


def thinned(found):
    flat = {key: np.asarray(value, dtype=float).ravel() for key, value in found.items()}
    return {key: values[:: max(len(values) // 20, 1)].tolist() for key, values in flat.items()}


def write_record(release):
    for name, path in FILES[release].items():
        if not path.exists():
            fitted(name).save(path)
    record = {
        "names": {label: surface(item) for label, item in objects(release).items()},
        "keys": {name: keys(name) for name in FITS},
        "numbers": {name: numbers(path) for name, path in FILES[release].items()},
    }
    lines = [
        f"{json.dumps(f'{part}/{label}/{key}')}: {json.dumps(value)}"
        for part, entries in record.items()
        for label, entry in entries.items()
        for key, value in entry.items()
    ]
    (RECORDS / f"{release}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    blocks = re.findall(r"^```python\n(.*?)^```", SUBCLASS_PAGE.read_text(), re.DOTALL | re.MULTILINE)
    (subclass,) = (block for block in blocks if "\nclass " in block)
    heading = f'"""The subclass in the manual of release {release}, as it stood there."""'
    (RECORDS / f"subclass_{release}.py").write_text(f"{heading}\n\n{subclass}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write_record(sys.argv[1])
