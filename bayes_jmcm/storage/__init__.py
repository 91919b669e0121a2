"""Results on disk: one netCDF file, with no pickle. ``docs/architecture.md`` gives the format."""

import io
import json
from functools import partial
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_jmcm.covariance import Covariance
from bayes_jmcm.design.edition import Edition
from bayes_jmcm.errors import DataError, DataWarning, FormulaError
from bayes_jmcm.files import write_whole
from bayes_jmcm.results.base import Result
from bayes_jmcm.storage import migration, results, specification
from bayes_jmcm.threads import handling

FORMAT_VERSION = 2
_GROUP = "bayes_jmcm"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def save(result: Result, path: Path) -> None:
    fields, arrays = results.encode(result)
    arrays["data"] = specification.encode_frame(result.model.study.frame)
    arrays |= {
        f"{name}_columns": part.term_columns
        for name, part in result.model.parts.items()
        if part.size
    }
    description = {
        "class": type(result).__name__,
        "model": specification.encode_model(result.model),
        "notes": result.model.study.notes,
        "fields": fields,
    }
    tree = result.idata.copy() if hasattr(result, "idata") else xr.DataTree()
    tree[_GROUP] = xr.Dataset(
        {
            name: ([f"{name}_{axis}" for axis in range(np.ndim(array))], array)
            for name, array in arrays.items()
        },
        attrs={
            "format_version": FORMAT_VERSION,
            "written_by": version("bayes-jmcm"),
            "description": json.dumps(description),
        },
    )
    # HDF5 takes the process down with it when a write fails, so it never sees the disk.
    content = io.BytesIO()
    tree.to_netcdf(content, engine="h5netcdf")
    write_whole(path, content.getbuffer())


def load(path: str | PathLike[str], *, covariance: Covariance | None = None) -> Any:
    """Read back a result that was written by its ``save`` method.

    A file holds no code, so a model with your own parametrization needs it again as `covariance`.
    """
    path = Path(path).expanduser()
    tree = _open(path)
    group = tree[_GROUP]
    del tree[_GROUP]
    try:
        saved_version = int(group.attrs["format_version"])
        if saved_version > FORMAT_VERSION:
            raise DataError(
                f"{path.name} was saved by a newer bayes_jmcm, in format {saved_version}. This one "
                f"reads up to format {FORMAT_VERSION}, so upgrade it."
            )
        description = json.loads(group.attrs["description"])
        arrays = {str(name): array.to_numpy() for name, array in group.data_vars.items()}
        uses_prior = description["fields"].get("method") not in ("mle", "reml")
        decode_first = partial(migration.decode_first_model, uses_prior=uses_prior)
        decode = decode_first if saved_version == 1 else specification.decode_model
        with handling(DataWarning, "ignore"):
            frame = specification.decode_frame(arrays["data"])
            model = decode(description["model"], frame, covariance)
        model.study.notes[:] = description["notes"]
        model.study.notes.extend(specification.ignored_in_priors(description["model"]["options"]))
        if saved_version == 1 and model.study.formula.edition == Edition.FIRST:
            model.study.notes.append(migration.SINCE_CORRECTED)
        for name, part in model.parts.items():
            saved = arrays[f"{name}_columns"] if part.size else part.term_columns
            if saved.shape != part.term_columns.shape or np.any(
                np.abs(saved - part.term_columns) > 1e-6 * np.linalg.norm(saved, axis=0)
            ):
                raise ValueError(f"its estimates of {name} don't belong to its formula and data")
        return results.decode(description["class"], model, description["fields"], arrays, tree)
    except (DataError, FormulaError):
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DataError(f"{path.name} is damaged: {error}") from None


def _open(path: Path) -> xr.DataTree:
    try:
        with path.open("rb") as file:
            signature = file.read(len(_HDF5_SIGNATURE))
    except OSError as error:
        raise DataError(f"Can't read {path}: {error.strerror}.") from None
    foreign = DataError(f"{path.name} is not a file that bayes_jmcm saved.")
    if not _HDF5_SIGNATURE.startswith(signature):
        raise foreign
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            loaded = tree.load() if _GROUP in tree.children else None
    except (OSError, KeyError, RuntimeError, ValueError):
        raise DataError(f"{path.name} is cut off or damaged. Copy or save it again.") from None
    if loaded is None:
        raise foreign
    return loaded
