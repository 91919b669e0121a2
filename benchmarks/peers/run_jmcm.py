"""Fit MCD (8, 1, 3) to a CSV of the cd4 data with PyPI's jmcm, by each of its optimisers."""

import json
import sys
import time

import pandas as pd
from jmcm import JointModel

data = pd.read_csv(sys.argv[1]).assign(y=lambda table: table["cd4"] ** 0.5)
results = []
for method in ("default", "BFGS", "BFGS"):
    began = time.perf_counter()
    try:
        fit = JointModel(data, "y|id|time~1|1", poly_orders=(8, 1, 3), optim_meth=method)
    except UnboundLocalError:  # its own line search can fail
        continue
    results.append({"seconds": time.perf_counter() - began, "loglik": float(fit.max_log_lik)})
print(json.dumps(min(results, key=lambda result: result["seconds"])))
