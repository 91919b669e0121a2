"""Results on disk: one netCDF file, with no pickle.

``docs/developers/architecture.md`` gives the format.
"""

import io
import json
from functools import partial
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_jmcm.arrays import Floats
from bayes_jmcm.covariance import Covariance
from bayes_jmcm.design.formula.legacy_rules import Edition
from bayes_jmcm.errors import DataError, DataWarning, FormulaError
from bayes_jmcm.files import write_whole
from bayes_jmcm.results.base import Result
from bayes_jmcm.storage import migration, results, specification
from bayes_jmcm.threads import handling

FORMAT_VERSION = 2
_GROUP = "bayes_jmcm"
_CHECKED_ROWS = 100
# A netCDF-4 file is an HDF5 file, and starts with these bytes.
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def save(result: Result, path: Path) -> None:
    """Write a result with its model and data. A posterior's ArviZ groups go at the file's root."""
    fields, arrays = results.encode(result)
    arrays["data"] = specification.encode_frame(result.model.study.frame)
    arrays |= {f"{name}_columns": columns for name, columns in _bases(result.model).items()}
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
    # HDF5 crashes the process when a write to disk fails, so the file is built in memory.
    content = io.BytesIO()
    tree.to_netcdf(content, engine="h5netcdf")
    write_whole(path, content.getbuffer())


def load(path: str | PathLike[str], *, covariance: Covariance | None = None) -> Any:
    """Read back a result that was written by its ``save`` method.

    The model is built again from the saved formula and data, but it is not fitted again. A file
    that is unreadable, damaged or of a newer format raises `DataError`.

    Parameters
    ----------
    path : str or path
        The file to read.
    covariance : Parametrization, optional
        A file holds no code, so a model with a parametrization of your own needs that object again.

    Returns
    -------
    Fit, Bootstrap, Posterior or a result of a lorelogram
        A result of the class that was saved.

    Examples
    --------
    >>> import tempfile
    >>> children = bj.datasets.load("orthodont")
    >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
    >>> model = bj.JointModel(formula, children, covariance="independent")
    >>> fit = model.fit_mle(reml=True)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/growth.nc")
    ...     bj.load(f"{folder}/growth.nc").loglik == fit.loglik
    True
    """
    path = Path(path).expanduser()
    tree = _open(path)
    group = tree[_GROUP]
    # What remains is a posterior's ArviZ groups, or an empty tree for any other result.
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
        # Format 1 does not name its edition of the formula rules, so the model is built by both and
        # compared. The priors count in that comparison unless the fit was by ML or REML.
        uses_prior = description["fields"].get("method") not in ("mle", "reml")
        decode_first = partial(migration.decode_first_model, uses_prior=uses_prior)
        decode = decode_first if saved_version == 1 else specification.decode_model
        # The warnings were given when the model was first built, and its saved notes are restored.
        with handling(DataWarning, "ignore"):
            frame = specification.decode_frame(arrays["data"])
            model = decode(description["model"], frame, covariance)
        model.study.notes[:] = description["notes"]
        # Version 0.1.0 silently ignored a prior's unknown parameters, so a note reports any.
        model.study.notes.extend(specification.ignored_in_priors(description["model"]["options"]))
        if saved_version == 1 and model.study.formula.edition == Edition.FIRST:
            model.study.notes.append(migration.SINCE_CORRECTED)
        # The estimates are coordinates in a basis, so the rebuilt basis must match the saved one.
        for name, columns in _bases(model).items():
            if name == "curvature" and "curvature_columns" not in arrays:
                # The format makes this one array optional.
                continue
            saved = arrays[f"{name}_columns"]
            if saved.shape != columns.shape or np.any(
                np.abs(saved - columns) > 1e-6 * np.linalg.norm(saved, axis=0)
            ):
                raise ValueError(f"its estimates of {name} don't belong to its formula and data")
        return results.decode(description["class"], model, description["fields"], arrays, tree)
    except (DataError, FormulaError):
        # Both are subclasses of ValueError, and must keep their own messages.
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise DataError(f"{path.name} is damaged: {error}") from None


def _bases(model: Any) -> dict[str, Floats]:
    """Return the matrices by which `load` checks that it has rebuilt each block's basis.

    For a part, that is its terms in its basis. For the curvature of the flexible covariance, it is
    the curves at the first rows of the data.
    """
    bases = {name: part.term_columns for name, part in model.parts.items() if part.size}
    if "curvature" in model.core.layout.spans:
        bases["curvature"] = model.design.effects[0].basis[:_CHECKED_ROWS]
    return bases


def _open(path: Path) -> xr.DataTree:
    """Read a saved file into memory, or raise a `DataError` that says why that is impossible."""
    try:
        with path.open("rb") as file:
            signature = file.read(len(_HDF5_SIGNATURE))
    except OSError as error:
        raise DataError(f"Can't read {path}: {error.strerror}.") from None
    not_ours = DataError(f"{path.name} is not a file that bayes_jmcm saved.")
    # A file that ends within the signature passes here, and is reported below as cut off.
    if not _HDF5_SIGNATURE.startswith(signature):
        raise not_ours
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            loaded = tree.load() if _GROUP in tree.children else None
    except (OSError, KeyError, RuntimeError, ValueError):
        raise DataError(f"{path.name} is cut off or damaged. Copy or save it again.") from None
    if loaded is None:
        raise not_ours
    return loaded
