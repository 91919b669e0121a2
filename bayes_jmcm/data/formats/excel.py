"""Spreadsheets, which are read in a process of their own.

The library ends its process when it can't have the memory that a sheet's corners call for.
"""

import json
import os
import subprocess
import sys

import pandas as pd

from bayes_jmcm.data.formats import workbook
from bayes_jmcm.data.formats.source import Source
from bayes_jmcm.data.layout import Grid
from bayes_jmcm.errors import DataError


def read_grid(source: Source) -> Grid:
    request = json.dumps([str(source.path), source.sheet], default=int)
    done = subprocess.run(
        [sys.executable, "-P", "-m", workbook.__name__],
        input=request.encode(),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        check=False,
    )
    if done.returncode != 0:
        complaint = done.stderr.decode(errors="replace").strip()
        if "memory" in complaint.lower() or "capacity overflow" in complaint:
            raise DataError(
                f"A sheet of {source.path.name} spans more cells than there is memory for. Clear "
                "any stray cell far from the table, or save the table as CSV."
            )
        raise source.damaged(complaint.rpartition("\n")[2] or f"status {done.returncode}")
    answer = json.loads(done.stdout)
    if "error" in answer:
        raise DataError(answer["error"])
    source.remarks.notes += answer["notes"]
    cells = pd.DataFrame(dict(enumerate(answer["columns"])), answer["rows"], dtype="str")
    return Grid(cells, pd.Series(cells.shape[1], cells.index))
