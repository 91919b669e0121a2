"""Write ``api.md`` from the package's docstrings: ``python docs/build_api.py``."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import bayes_jmcm as bj
from bayes_jmcm.lorelogram.results import LorelogramResult
from bayes_jmcm.results.base import Result
from bayes_jmcm.results.joint import JointResult
from bayes_jmcm.results.posterior import Sampled

PAGE = Path(__file__).with_name("api.md")
# Base classes whose members are listed once, under these headings.
SHARED = {
    Result: "Every result",
    JointResult: "Fit, Bootstrap and Posterior",
    Sampled: "Posterior and LorelogramPosterior",
    LorelogramResult: "Every lorelogram result",
}
# Documented for the package's own use.
INTERNAL = {"announce", "colour", "estimate", "facts", "headings", "is_nested", "term_maps"}


def render() -> str:
    exported = {name: getattr(bj, name) for name in sorted(bj.__all__)}
    classes = {cls: f"`bj.{name}`" for name, cls in exported.items() if inspect.isclass(cls)}
    functions = {name: value for name, value in exported.items() if inspect.isfunction(value)}
    functions["datasets.load"] = bj.datasets.load
    functions |= {f"plots.{name}": getattr(bj.plots, name) for name in bj.plots.__all__}

    blocks = ["# API reference", "Written from the docstrings by `python docs/build_api.py`."]
    blocks += ["## Functions", *(_entry(f"bj.{name}", f, "###") for name, f in functions.items())]
    for heading, group in (("Classes", classes), ("What results share", SHARED)):
        blocks.append(f"## {heading}")
        for cls, title in group.items():
            blocks.append(f"### {title}")
            if not issubclass(cls, Result | Exception) and not inspect.isabstract(cls):
                blocks.append(_signature(f"bj.{cls.__name__}", cls))
            blocks += [_markdown(cls.__doc__), *_members(cls, {*classes, *SHARED} - {cls})]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _members(cls: type, listed_elsewhere: set[type]) -> Iterator[str]:
    for name in dir(cls):
        owner = next((base for base in cls.__mro__ if name in vars(base)), object)
        if name.startswith("_") or name in INTERNAL or owner in listed_elsewhere:
            continue
        member = vars(owner)[name]
        is_code = inspect.isfunction(member) or isinstance(member, property | cached_property)
        if is_code and member.__doc__ and owner.__module__.startswith("bayes_jmcm"):
            yield _entry(name, member, "####")


def _entry(name: str, value: Any, level: str) -> str:
    signature = _signature(name, value) if inspect.isfunction(value) else ""
    return "\n\n".join(filter(None, [f"{level} `{name}`", signature, _markdown(value.__doc__)]))


def _signature(name: str, function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature(
        [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    )
    return f"```text\n{textwrap.fill(f'{name}{bare}', 100, subsequent_indent='    ')}\n```"


def _markdown(docstring: str | None) -> str:
    """From NumPy's docstring sections."""
    text, *sections = re.split(r"\n\n(\w+)\n-+\n", inspect.cleandoc(docstring or ""))
    blocks = [text]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        entries = re.findall(r"^(\S.*)((?:\n +.*)*)", body, re.MULTILINE)
        listed = (
            f"- `{head}`" + (f": {' '.join(rest.split())}" if rest else "")
            for head, rest in entries
        )
        blocks.append(
            f"```text\n{body}\n```" if title == "Examples" else f"{title}:\n\n" + "\n".join(listed)
        )
    return re.sub(r"(?<!`)``(?!`)", "`", "\n\n".join(blocks))


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
