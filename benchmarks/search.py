"""How often the default search finds the best maximum on real tables, and how long it takes.

A time includes the model's construction and the standard errors. The reference is the highest log-likelihood that any
search has found, kept in best_known.json; `--raise-best SEED` adds a search from 256 starts to that file, which takes
minutes. The README's first example and a bootstrap of its model follow. Needs STATESPACE_EM_DATA. Any version of the
package can run this, so two can be compared.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import pandas as pd
from common import best_time
from tables import cases, shipped

import statespace_em as se

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--raise-best", type=int, metavar="SEED")
seed, store = parser.parse_args().raise_best, Path(__file__).with_name("best_known.json")
best, frame = json.loads(store.read_text()), shipped("macrodata")[["infl", "tbilrate"]]
warnings.simplefilter("ignore")


def first_example() -> object:
    results = se.EmbeddedVAR(frame, order=1, obs_cov=[["noise", 0], [0, 0]]).fit()
    results.summary(), results.signal, results.forecast(8)
    return results


readme, rows = first_example(), {}
for name, template in cases():
    start = time.perf_counter()
    results = template.clone(template.data.orig_endog).fit()
    _, seconds, retvals = results.bse, time.perf_counter() - start, results.mle_retvals
    if seed is not None:
        best[name] = round(max(best[name], results.llf, template.fit(n_starts=256, rng=seed, cov_type="none").llf), 4)
        store.write_text(json.dumps(best, indent=0) + "\n")
    rows[name] = row = {
        "below": best[name] - results.llf,
        "seconds": seconds,
        "starts": len(retvals["start_llfs"]),
        "at best": results.maxima["n_starts"][0],
        "maxima": len(results.maxima),
        "converged": retvals["converged"],
    }
    print(f"{name:45}", *(f"{key} {value:.3g}" for key, value in row.items()), sep="  ", flush=True)
table = pd.DataFrame.from_dict(rows, orient="index")
missed = table["below"] > 0.1
print(f"\n{(~missed).sum()} of {len(table)} within 0.1 of the best known; {(table['below'] < -0.1).sum()} above it")
print(f"converged: {table['converged'].sum()}; seconds:", table["seconds"].quantile([0.5, 0.9, 1]).round(3).to_dict())
print(table[missed].round(2).to_string())
print(f"\nThe README's first example: {best_time(first_example):.4f} s")
print(f"1,000 bootstrap replicates of its model: {best_time(lambda: readme.bootstrap(1000), least=1):.3f} s")
