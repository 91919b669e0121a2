"""R's serialization format ("R Internals", section 1.8), as far as it holds vectors.

A workspace may hold anything beside its tables, and nothing in it has a length to skip by. So
functions, environments and byte code are walked through, and dropped. The rdata library stops at
some of those, and misreads some of R's compact vectors.
"""

from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bayes_jmcm import limits
from bayes_jmcm.data.formats.r_stream import NA_INTEGER, BinaryStream, opened


class Kind(IntEnum):
    OTHER = 0
    SYMBOL = 1
    PAIRS = 2
    STRING = 9
    LOGICAL = 10
    INTEGER = 13
    REAL = 14
    COMPLEX = 15
    CHARACTER = 16
    LIST = 19
    RAW = 24


_DTYPES = {
    Kind.LOGICAL: "i4",
    Kind.INTEGER: "i4",
    Kind.REAL: "f8",
    Kind.COMPLEX: "c16",
    Kind.RAW: "u1",
}
_ENVIRONMENT, _EXPRESSION, _BYTE_CODE, _POINTER, _WEAK_REFERENCE, _S4 = 4, 20, 21, 22, 23, 25
_COMPACT, _REPEATED, _REPEATABLE, _REFERENCE = 238, 243, 244, 255
_CHAINS = (2, 3, 5, 6, 17)
_CHAINS_IN_CODE, _WITH_ATTRIBUTES_IN_CODE = (2, 6), (239, 240)
_PRIMITIVES = (7, 8)
_NAMED_ENVIRONMENTS = (247, 248, 249)
_CONSTANTS = (241, 242, 250, 251, 252, 253, 254)
_IS_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG = 1 << 8, 1 << 9, 1 << 10
_LATIN_1, _UTF_8, _ASCII = 1 << 14, 1 << 15, 1 << 18

# Bytes are text whose encoding the string itself does not settle.
type Text = str | bytes | None
# A step yields the steps whose results it needs, so that deep objects take no recursion.
type _Step = Generator["_Step", Any, Any]


@dataclass
class RObject:
    """`make` gives the values, which a compact vector does not hold until they are wanted."""

    kind: Kind = Kind.OTHER
    length: int = 0
    make: Callable[[], Any] = list
    attributes: dict[Text, "RObject"] = field(default_factory=dict)

    @classmethod
    def holding(cls, kind: Kind, values: Any) -> "RObject":
        return cls(kind, len(values), lambda: values)

    @cached_property
    def values(self) -> Any:
        limits.check(self.length, limits.ROWS, "Too many values in an R vector", "Save fewer rows.")
        return self.make()

    def get(self, attribute: str) -> Any:
        """An attribute's values, which are none if it is absent."""
        return self.attributes[attribute].values if attribute in self.attributes else []


def load(path: Path) -> tuple[RObject | dict[Text, RObject], str | None]:
    """A file's one value or its named objects, and the encoding of the R that wrote it."""
    with opened(path) as (stream, is_workspace):
        version, _, _ = (stream.integer() for _ in range(3))
        if version not in (2, 3):
            raise ValueError(f"there is no version {version} of the format")
        encoding = stream.string(stream.integer()).decode() if version == 3 else None
        content = _run(_Parser(stream, path.name).item())
        stream.finish()
    return dict(content.values) if is_workspace else content, encoding


def _run(first: _Step) -> Any:
    steps, result = [first], None
    while steps:
        try:
            steps.append(steps[-1].send(result))
            result = None
        except StopIteration as finished:
            steps.pop()
            result = finished.value
    return result


class _Parser:
    def __init__(self, stream: BinaryStream, name: str) -> None:
        self._stream, self._name = stream, name
        self._references: list[RObject] = []

    def item(self, flags: int | None = None) -> _Step:
        stream = self._stream
        flags = stream.integer() if flags is None else flags
        kind = flags & 255
        if kind in _CONSTANTS:
            return RObject()
        if kind == _REFERENCE:
            return self._references[((flags >> 8) or stream.integer()) - 1]
        if kind in _CHAINS:
            return (yield self._chain(flags))
        if kind == _COMPACT:
            return _expanded((yield self.item()), (yield self.item()), (yield self.item()))
        if kind == Kind.SYMBOL:
            self._references.append(RObject.holding(Kind.SYMBOL, (yield self.item()).values))
            return self._references[-1]
        if kind == _ENVIRONMENT or kind in _NAMED_ENVIRONMENTS:
            self._references.append(RObject())
            stream.integer()
            for _ in range(4 if kind == _ENVIRONMENT else stream.integer()):
                yield self.item()
            return RObject()
        found = yield self._body(kind, flags)
        if flags & _HAS_ATTRIBUTES:
            found.attributes = dict((yield self.item()).values)
        return found

    def _body(self, kind: int, flags: int) -> _Step:
        stream = self._stream
        if kind in _DTYPES or kind == Kind.CHARACTER:
            return self._vector(Kind(kind), self._length())
        if kind in (Kind.LIST, _EXPRESSION):
            return (yield self._list(self._length(), bool(flags & _IS_OBJECT)))
        if kind == Kind.STRING or kind in _PRIMITIVES:
            length = stream.integer()
            text = _text(flags, None if length < 0 else stream.string(length))
            return RObject.holding(Kind.STRING, [text])
        if kind in (_POINTER, _WEAK_REFERENCE):
            self._references.append(RObject())
            if kind == _POINTER:
                yield self.item()
                yield self.item()
        elif kind == _BYTE_CODE:
            stream.integer()
            yield self._byte_code()
        elif kind != _S4:
            raise ValueError(f"R has no type {kind}")
        return RObject()

    def _length(self) -> int:
        length = self._stream.integer()
        if length == -1:
            length = (self._stream.integer() << 32) + self._stream.integer() % 2**32
        if length < 0:
            raise ValueError("a length is negative")
        return length

    def _vector(self, kind: Kind, length: int) -> RObject:
        stream = self._stream
        if length <= limits.ROWS and kind == Kind.CHARACTER:
            known: dict[tuple[int, bytes | None], Text] = {}
            texts = [
                known.get(string) or known.setdefault(string, _text(*string))
                for string in stream.strings(length)
            ]
            return RObject.holding(kind, texts)
        if length <= limits.ROWS:
            return RObject.holding(kind, stream.array(_DTYPES[kind], length))
        # It can be no column, but there may be a table beside it.
        if kind == Kind.CHARACTER:
            deque(stream.strings(length), maxlen=0)
        else:
            stream.skip(_DTYPES[kind], length)
        return RObject(kind, length)

    def _list(self, length: int, has_class: bool) -> _Step:
        items = []
        for _ in range(length):
            items.append((yield self.item()))
            # What says that it is a table comes last, so two columns of one length must do.
            if has_class and len(items) == 2 and items[0].length == items[1].length:
                what = f"Too many cells in {self._name}"
                limits.check(length * items[0].length, limits.FILE_CELLS, what, "Save fewer.")
        return RObject.holding(Kind.LIST, items)

    def _chain(self, flags: int) -> _Step:
        pairs: list[tuple[Text, RObject]] = []
        while flags & 255 in _CHAINS:
            if flags & _HAS_ATTRIBUTES:
                yield self.item()
            tag = (yield self.item()) if flags & _HAS_TAG else RObject()
            pairs.append((tag.values[0] if tag.kind == Kind.SYMBOL else None, (yield self.item())))
            flags = self._stream.integer()
        end = yield self.item(flags)
        return RObject.holding(Kind.PAIRS, [*pairs, (None, end)] if end.length else pairs)

    def _byte_code(self) -> _Step:
        yield self.item()
        for _ in range(self._stream.integer()):
            kind = self._stream.integer()
            yield self._byte_code() if kind == _BYTE_CODE else self._call_in_code(kind)

    def _call_in_code(self, kind: int) -> _Step:
        stream = self._stream
        if kind in (_REPEATED, _REPEATABLE):
            stream.integer()
            if kind == _REPEATED:
                return
            kind = stream.integer()
        if kind in _WITH_ATTRIBUTES_IN_CODE:
            yield self.item()
        yield self.item()
        if kind in _CHAINS_IN_CODE + _WITH_ATTRIBUTES_IN_CODE:
            for _ in range(2):
                yield self._call_in_code(stream.integer())


def _text(flags: int, raw: bytes | None) -> Text:
    if raw is None or not (flags & (_LATIN_1 | _UTF_8 | _ASCII) or raw.isascii()):
        return raw
    try:
        # R itself takes Latin-1 for Windows' superset of it.
        return raw.decode("cp1252" if flags & _LATIN_1 else "utf-8")
    except UnicodeError:
        return raw


def _expanded(description: RObject, state: RObject, attributes: RObject) -> RObject:
    """A vector that R saved as a recipe: a sequence, numbers to be spelled, or a wrapper."""
    name, found = description.values[0][1].values[0], RObject()
    if name in ("compact_intseq", "compact_realseq"):
        length, start, step = state.values
        kind = Kind.INTEGER if name == "compact_intseq" else Kind.REAL
        found = RObject(
            kind, int(length), lambda: (start + step * np.arange(length)).astype(_DTYPES[kind])
        )
    elif name == "deferred_string":
        (_, numbers), (_, penalty) = state.values
        found = RObject(
            Kind.CHARACTER, numbers.length, lambda: _spelled(numbers, int(penalty.values[0]))
        )
    elif name.startswith("wrap_"):
        inner = state.values[0][1] if state.kind == Kind.PAIRS else state.values[0]
        found = RObject(inner.kind, inner.length, inner.make)
    found.attributes = dict(attributes.values)
    return found


def _spelled(numbers: RObject, penalty: int) -> list[Text]:
    """As ``as.character`` spells them: 15 digits, with an exponent if that is shorter."""

    def spell(number: float) -> Text:
        if numbers.kind == Kind.INTEGER:
            return None if number == NA_INTEGER else str(number)
        if not np.isfinite(number):
            return None if np.isnan(number) else "Inf" if number > 0 else "-Inf"
        rounded = float(f"{number:.15g}") + 0.0
        fixed = np.format_float_positional(rounded, trim="-")
        scientific = np.format_float_scientific(rounded, trim="-").replace(".e", "e")
        return fixed if len(fixed) <= len(scientific) + penalty else scientific

    distinct, positions = np.unique(numbers.values, return_inverse=True)
    return list(np.array(list(map(spell, distinct.tolist())), object)[positions])
