"""Real macroeconomic, ecological and medical tables, and the models that people fit to them."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.tsa.statespace.tests.results.results_kalman_filter import uc_uni

import statespace_em as se


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["STATESPACE_EM_DATA"]) / f"{name}.csv")


def shipped(name: str) -> pd.DataFrame:
    return getattr(sm.datasets, name).load_pandas().data.reset_index(drop=True)


def standard(table: pd.DataFrame) -> pd.DataFrame:
    return ((table - table.mean()) / table.std()).reset_index(drop=True)


def plankton(first: int, columns: list[str]) -> pd.DataFrame:
    return standard(read("lakeWAplanktonTrans").query(f"{first} <= Year < {first + 10}")[columns])


def us_economy() -> pd.DataFrame:
    macro = shipped("macrodata")
    growth = 400 * np.log(macro["realgdp"]).diff()
    return pd.DataFrame(
        {"growth": growth, "inflation": macro["infl"], "unemployment": macro["unemp"], "interest": macro["tbilrate"]}
    )[1:]


def tables() -> dict[str, pd.DataFrame]:
    macro = shipped("macrodata")
    return {
        "US output": 100 * np.log(macro[["realgdp", "realcons", "realinv"]]),
        "US rates": macro[["infl", "unemp", "tbilrate"]][1:],
        "German prices": 100 * shipped("interest_inflation")[["Dp", "R"]],
        "Danish money": 100 * shipped("danish_data")[["lrm", "lry", "ibo"]],
        "sunspots": np.sqrt(shipped("sunspots")[["SUNACTIVITY"]]),
        "Nile": shipped("nile")[["volume"]],
        "inflation, interest": read("qinfl_qintr")[["qinfl", "qintr"]],
        "wolves, moose": np.log(read("isleRoyal")[["Wolf", "Moose"]]),
        "plankton": plankton(1980, ["Diatoms", "Unicells", "Cyclops"]),
        "blood": read("blood")[["WBC", "PLT", "HCT"]],
        "fMRI": read("nitime_fmri").iloc[:, 3:5],
    }


def cases() -> Iterator[tuple[str, Any]]:
    """Yield a name and a model: each table in levels and differences at orders 1, 2 and 4, then other models."""
    for name, table in tables().items():
        for form, y in (("levels", table), ("differences", table.diff()[1:])):
            for order in (1, 2, 4):
                yield f"{name}, {form}, order {order}", se.EmbeddedVAR(y, order)
    algae = plankton(1980, ["Cryptomonas", "Diatoms", "Greens", "Unicells", "Other.algae"])
    walks = {"transition": "identity", "design": "lower", "state_cov": "identity", "initial_state": (0, 5)}
    for k in (1, 2, 3):
        for noise in ("diagonal", "full"):
            yield f"algae, {k} trends, {noise} noise", se.LinearStateSpace(algae, k, obs_cov=noise, **walks)
    growth = np.log(shipped("macrodata")[["realgdp", "realcons", "realinv", "realgovt", "realdpi", "cpi", "m1"]])
    factors = {"design": "lower", "state_cov": "identity", "initial_state": "stationary"}
    for name, y in (("US growth", growth.diff()[1:]), ("fMRI", read("nitime_fmri").iloc[:, 3:11]), ("algae", algae)):
        for k in (1, 2, 3):
            yield f"{name}, {k} factors", se.LinearStateSpace(standard(y), k, **factors)
    seals = read("harborSealWA").iloc[:, 1:]
    drifts = {"transition": "identity", "state_intercept": "full", "state_cov": "diagonal", "obs_cov": "scalar"}
    yield "seals, 5 walks", se.LinearStateSpace(seals, 5, **drifts)
    clark = {
        "transition": [[1, 0, 0, 1], [0, "p1", "p2", 0], [0, 1, 0, 0], [0, 0, 0, 1]],
        "design": [[1, 1, 0, 0]],
        "state_cov": np.where(np.eye(4), np.array(["v", "e", 0, "w"], dtype=object), 0),
        "obs_cov": "zero",
    }
    for name, start in (("wide", (0, 100)), ("mixed", ["diffuse", "stationary", "stationary", "diffuse"])):
        yield f"Clark, {name} start", se.LinearStateSpace(np.log(uc_uni["data"]), 4, initial_state=start, **clark)
