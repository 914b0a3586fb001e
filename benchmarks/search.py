"""How often the default search finds the best maximum on real tables, and how long it takes.

The reference is the best of 100 starts from another seed, each with up to 400 iterations, which takes most of the
time. Needs STATESPACE_EM_DATA. A file name as the argument keeps the reference for later runs.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import pandas as pd
from tables import cases

warnings.simplefilter("ignore")
store = Path(sys.argv[1]) if len(sys.argv) > 1 else None
references = json.loads(store.read_text()) if store and store.exists() else {}
rows = {}
for name, model in cases():
    if name not in references:
        references[name] = model.fit(n_starts=100, rng=1, maxiter=400, cov_type="none").llf
        if store:
            store.write_text(json.dumps(references))
    start = time.perf_counter()
    results = model.fit()
    seconds, retvals = time.perf_counter() - start, results.mle_retvals
    rows[name] = row = {
        "below": references[name] - results.llf,
        "seconds": seconds,
        "starts": len(retvals["start_llfs"]),
        "at best": results.maxima["n_starts"][0],
        "maxima": len(results.maxima),
        "converged": retvals["converged"],
    }
    print(f"{name:45}", *(f"{key} {value:.3g}" for key, value in row.items()), sep="  ", flush=True)
table = pd.DataFrame.from_dict(rows, orient="index")
missed = table["below"] > 0.1
print(f"\n{(~missed).sum()} of {len(table)} within 0.1 of the reference; {(table['below'] < -0.1).sum()} above it")
print(f"converged: {table['converged'].sum()}; seconds:", table["seconds"].quantile([0.5, 0.9, 1]).round(2).to_dict())
print(table[missed].round(2).to_string())
