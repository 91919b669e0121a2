"""Clocks, subprocesses and the rows of the results table."""

import json
import subprocess
import tempfile
import timeit
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

PEERS = Path(__file__).with_name("peers")


@dataclass(frozen=True)
class Row:
    measure: str
    ours: str
    other: str
    ratio: str

    def __str__(self) -> str:
        return f"| {self.measure} | {self.ours} | {self.other} | {self.ratio} |"


def absent(measure: str, ours: str, peer: str) -> Row:
    return Row(measure, ours, f"{peer}: absent", "")


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def best_times(*functions: Callable[[], Any], number: int = 1, repeat: int = 5) -> list[float]:
    """Each function's best time after a first call. They take turns, so drift hits all alike."""
    for function in functions:
        function()
    rounds = [[timeit.timeit(f, number=number) / number for f in functions] for _ in range(repeat)]
    return [min(times) for times in zip(*rounds, strict=True)]


def run_json(command: Sequence[Any], content: pd.DataFrame | dict[str, Any] | None = None) -> Any:
    """The JSON that a command prints last, given `content` as a file. None if a peer is absent."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "input"
        if content is not None:
            path.write_text(json.dumps(content) if isinstance(content, dict) else content.to_csv())
        try:
            done = subprocess.run(
                [*map(str, command), *[str(path)] * path.exists()], capture_output=True, text=True
            )
        except FileNotFoundError:
            return None
    if "No module named" in done.stderr or "there is no package" in done.stderr:
        return None
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])
