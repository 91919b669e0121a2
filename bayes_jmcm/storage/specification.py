"""Convert a model to JSON and its data to Arrow bytes, and rebuild them from those."""

import datetime
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from numpy.typing import NDArray

from bayes_jmcm import covariance as parametrizations
from bayes_jmcm import families
from bayes_jmcm.covariance import Covariance
from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.design.columns.table import plain_dtype, with_plain_levels
from bayes_jmcm.design.formula.legacy_rules import Edition
from bayes_jmcm.design.formula.parser import parse_formula
from bayes_jmcm.design.model import joint_design
from bayes_jmcm.errors import DataError, listing
from bayes_jmcm.lorelogram import design as lorelogram_design
from bayes_jmcm.lorelogram.model import Lorelogram
from bayes_jmcm.model import JointModel
from bayes_jmcm.priors.specs import OnContrast, OnMean, Prior, Shrinkage, parameter_names

type Model = JointModel | Lorelogram

_MODELS: dict[str, type[Model]] = {"JointModel": JointModel, "Lorelogram": Lorelogram}
_ON_MEANS: dict[str, type] = {"OnMean": OnMean, "OnContrast": OnContrast}
_PART_NAMES = {"JointModel": joint_design.PART_NAMES, "Lorelogram": lorelogram_design.PART_NAMES}


def _records() -> dict[str, type]:
    """Return the dataclasses that a model's argument can be an instance of, by name."""
    kinds = [*map(type, families.REGISTRY.values()), *parametrizations.REGISTRY.values()]
    return {kind.__name__: kind for kind in (*kinds, Shrinkage)}


def encode_model(model: Model) -> dict[str, Any]:
    """Return what builds a model again from its data, in JSON form.

    The edition is the version of the rules by which the formula was read.
    """
    kind = next(name for name, cls in _MODELS.items() if isinstance(model, cls))
    return {
        "class": kind,
        "formula": model.formula,
        "edition": int(model.study.formula.edition),
        "options": encode_value(model.options),
    }


def decode_model(
    saved: dict[str, Any], frame: pd.DataFrame, covariance: Covariance | None
) -> Model:
    """Build the model that `encode_model` described, on the data `frame`.

    `covariance` stands in for a user's own parametrization, since a file holds no code.
    """
    formula = parse_formula(
        saved["formula"], _PART_NAMES[saved["class"]], Edition(saved["edition"])
    )
    # This spares the model any refusals that were added after it was saved.
    formula = replace(formula, is_from_file=True)
    return _MODELS[saved["class"]](formula, frame, **decode_value(saved["options"], covariance))


def encode_value(value: Any) -> Any:
    """Return an argument in JSON form. An object becomes a dict whose one key names its kind."""
    if isinstance(value, dict):
        return {"dict": {key: encode_value(item) for key, item in value.items()}}
    if isinstance(value, list):
        return list(map(encode_value, value))
    if type(value) in _ON_MEANS.values():
        return {type(value).__name__: encode_value(vars(value))}
    if isinstance(value, datetime.date | np.datetime64):
        return {"Timestamp": pd.Timestamp(value).isoformat()}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"Timedelta": pd.Timedelta(value).isoformat()}
    if isinstance(value, Prior):
        return {"Prior": [value.distribution, value.parameters]}
    if type(value) in _records().values():
        fields = {key: encode_value(item) for key, item in asdict(value).items()}
        return {type(value).__name__: fields}
    if isinstance(value, SerialCovariance):
        # Of a user's own parametrization, only the name can be saved.
        return {"own": value.name}
    return value.item() if isinstance(value, np.generic) else value


def decode_value(saved: Any, covariance: Covariance | None = None) -> Any:
    """Invert `encode_value`. `covariance` stands in for a user's own parametrization."""
    if isinstance(saved, list):
        return [decode_value(item, covariance) for item in saved]
    if not isinstance(saved, dict):
        return saved
    [(kind, content)] = saved.items()
    if kind == "dict":
        return {key: decode_value(item, covariance) for key, item in content.items()}
    if kind == "Prior":
        return _decode_prior(*content)
    if kind in _ON_MEANS:
        return _ON_MEANS[kind](**decode_value(content))
    if kind in ("Timestamp", "Timedelta"):
        return getattr(pd, kind)(content)
    if kind != "own":
        return _records()[kind](**content)
    if covariance is None:
        raise DataError(
            "This model has its own parametrization. Pass it again: bj.load(path, "
            f"covariance={content}())."
        )
    return covariance


def _decode_prior(distribution: str, parameters: dict[str, Any]) -> Prior:
    """Rebuild a prior without any unknown parameters, which version 0.1.0 accepted and ignored."""
    known = parameter_names(distribution)
    return Prior(
        distribution, **{name: value for name, value in parameters.items() if name in known}
    )


def ignored_in_priors(saved: Any) -> list[str]:
    """Return a note for each saved prior with a parameter that its distribution does not have."""
    if not isinstance(saved, dict):
        return []
    [(kind, content)] = saved.items()
    if kind == "dict":
        return [note for item in content.values() for note in ignored_in_priors(item)]
    if kind != "Prior":
        return []
    prior = _decode_prior(*content)
    if not (ignored := [name for name in content[1] if name not in (*prior.parameters, "initval")]):
        return []
    return [
        f"A prior was given {listing(ignored)}, which {prior.distribution} does not have, so it "
        f"was fitted as {prior}. Fit it again."
    ]


def encode_frame(frame: pd.DataFrame) -> NDArray[np.uint8]:
    """Return the data as an Arrow IPC stream, which keeps dtypes, level order and the index."""

    def uniform(values: Any) -> Any:
        """Convert values of mixed types to text, since an Arrow column has one type."""
        is_mixed = pd.api.types.infer_dtype(values) in ("mixed", "mixed-integer")
        return values.astype("str") if is_mixed else values

    def as_fitted(column: pd.Series) -> pd.Series:
        """Return a column in a type that Arrow can store, with the values that the fit read."""
        # Arrow would convert Python datetimes to the first one's time zone, which can change dates.
        holds_datetimes = column.dtype == object and pd.api.types.infer_dtype(column) == "datetime"
        return plain_dtype(column) if holds_datetimes else uniform(with_plain_levels(column))

    index = frame.index if isinstance(frame.index, pd.MultiIndex) else uniform(frame.index)
    plain = pd.DataFrame({name: as_fitted(column).array for name, column in frame.items()}, index)
    table, sink = pyarrow.Table.from_pandas(plain), pyarrow.BufferOutputStream()
    options = pyarrow.ipc.IpcWriteOptions(compression="zstd")
    with pyarrow.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    stream = np.frombuffer(sink.getvalue(), dtype=np.uint8)
    try:
        # Read the stream back now, so that no file is written that could not be loaded.
        decode_frame(stream)
    except (TypeError, ValueError) as error:
        raise DataError(f"A column or the index has a type that can't be saved: {error}") from None
    return stream


def decode_frame(stream: NDArray[np.uint8]) -> pd.DataFrame:
    return pyarrow.ipc.open_stream(stream.tobytes()).read_pandas()
