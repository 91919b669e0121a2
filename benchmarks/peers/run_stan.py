"""Sample hpc.stan. Takes a JSON file of its data and settings; prints its draws and time."""

import json
import sys
import time
from pathlib import Path

import stan

job = json.loads(Path(sys.argv[1]).read_text())
model = stan.build(Path(__file__).with_name("hpc.stan").read_text(), data=job["data"])
began = time.perf_counter()
fit = model.sample(**job["settings"])
seconds = time.perf_counter() - began
draws = {name: fit[name].T.tolist() for name in ("beta", "lambda", "gamma")}
print(json.dumps({"seconds": seconds, "draws": draws, "steps": fit["n_leapfrog__"].mean()}))
