"""Example data sets. Five ship with the package; the papers' four are downloaded on first use."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import pandas as pd

from bayes_jmcm.data.reading import read_table
from bayes_jmcm.errors import DataError, suggestion
from bayes_jmcm.threads import handling

_SHIPPED = ("milk", "orthodont", "ohio", "respiratory", "respdis")
_HOST = "https://raw.githubusercontent.com"
_JMCM = "ypan1988/jmcm/3f1e94464d437d81bb440f2cbfe858984f4aeb1d/data"


@dataclass(frozen=True)
class _Download:
    """A published file's path on `_HOST`, its checksum, and the function that tidies its table."""

    location: str
    sha256: str
    tidy: Callable[[pd.DataFrame], pd.DataFrame]


def _control_tumours(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the untreated mice, from day 0 on."""
    controls = table[(table["Dose"] == 0) & (table["day"] >= 0)]
    return controls[["id", "day", "LOGTV"]].rename(columns={"LOGTV": "log_volume"})


def _thought_disorder(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the Madras study's response, with its two covariates named for what a 1 means."""
    return table[["id", "thought", "month"]].assign(
        onset_under20=1 - table["age"], female=table["gender"]
    )


_DOWNLOADS = {
    "cattle": _Download(
        f"{_JMCM}/cattle.rda",
        "bdf6912e2b660289edcae8ffb0f1ffb4ed57dacefe304803c1a363c7c5a35538",
        pd.DataFrame,
    ),
    "cd4": _Download(
        f"{_JMCM}/aids.rda",
        "7775a8e1651d8a3850ef2362d98fc21646dfebdb244d8b8cf82c0aea2a523129",
        pd.DataFrame,
    ),
    "tumour": _Download(
        "eugenedemidenko/mixedmodels/2d7b408b2158bbcfe69c9d6dbc941ae3132d728e"
        "/Data/MixedModels/Chapter10/Gompertz.dat",
        "c2addbef019f5fa910b6170f4063f0859d1d3dc7c1ad7489d7284e408c48541c",
        _control_tumours,
    ),
    "madras": _Download(
        "cran/binaryMM/79f4c30dd311d237a6bc2aebc3e25856336dc9eb/data/madras.rda",
        "9ff0fe343d572f4a0813edf52ad486746f2a3ed796aa9dbe48afab78499d9c4c",
        _thought_disorder,
    ),
}
NAMES = (*_SHIPPED, *_DOWNLOADS)


def load(name: str) -> pd.DataFrame:
    """An example data set.

    - ``milk``: weekly ``protein`` of 79 cows on three diets (Diggle, Liang and Zeger 1994)
    - ``orthodont``: a skull ``distance`` of 27 children at four ages (Potthoff and Roy 1964)
    - ``ohio``: wheeze (``resp``) of 537 children at four ages (Fitzmaurice and Laird 1993)
    - ``respiratory``: a binary ``outcome`` of 111 patients; ids restart in each ``center``
    - ``respdis``: an ordinal status of 111 patients, wide (Miller, Davis and Landis 1993)
    - ``cattle``: the ``weight`` of 60 cattle on 11 days (Kenward 1987)
    - ``cd4``: CD4 counts of 369 men at irregular times (Zeger and Diggle 1994)
    - ``tumour``: the ``log_volume`` of tumours in 22 mice (Rygaard and Spang-Thomsen 1997)
    - ``madras``: monthly ``thought`` disorder of 86 patients (Thara et al. 1994)

    The last four are read from the folder in ``BAYES_JMCM_DATA`` (by default the user's cache). One
    that is absent is downloaded from its publisher. Either way its checksum is verified.

    Parameters
    ----------
    name : str
        One of the names above.

    Returns
    -------
    DataFrame
        A new copy of the data.

    Examples
    --------
    >>> bj.datasets.load("orthodont").shape
    (108, 4)
    """
    if name in _SHIPPED:
        example = resources.files("bayes_jmcm.data") / "examples" / f"{name}.csv"
        with example.open(encoding="utf-8") as file:
            return pd.read_csv(file)
    if name not in _DOWNLOADS:
        raise DataError(f"There is no example {name!r}. {suggestion(str(name), NAMES)}")
    table = _DOWNLOADS[name].tidy(read_table(_fetch(_DOWNLOADS[name])))
    table.attrs = {}  # keep the file reader's notes out of a fit's notes
    return table.reset_index(drop=True).apply(_as_plain_values)


def _as_plain_values(column: pd.Series) -> pd.Series:
    """R keeps whole numbers as doubles or as factors. Give them as they would read from a CSV."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    if numbers.isna().any():
        return column.astype("str")
    return numbers.astype("int64") if (numbers % 1 == 0).all() else numbers


def _fetch(download: _Download) -> Path:
    """Return the path of the verified local copy, downloading the file if it is absent."""
    # In Jupyter, pooch's import asks for progress widgets that are never used here.
    with handling(Warning, "ignore", "IProgress not found"):
        import pooch

    folder = Path(os.environ.get("BAYES_JMCM_DATA") or pooch.os_cache("bayes_jmcm")).expanduser()
    path, url = folder / Path(download.location).name, f"{_HOST}/{download.location}"
    if path.exists():
        # pooch would download over it, and the file may be the user's own.
        if pooch.file_hash(str(path)) != download.sha256:
            raise DataError(
                f"{path} is not the published file: its checksum differs. Move it away to "
                "download it again."
            )
        return path
    try:
        return Path(pooch.retrieve(url, f"sha256:{download.sha256}", path.name, folder))
    except ValueError:
        raise DataError(
            f"The download of {url} has the wrong checksum, and was discarded."
        ) from None
    except OSError as error:
        raise DataError(
            f"Can't download {url} ({type(error).__name__}). Save it as {path} by other means, or "
            "set BAYES_JMCM_DATA to a folder that has it."
        ) from None
