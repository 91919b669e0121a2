"""Expressions in a formula, such as ``sqrt(cd4)``, parsed into trees that hold nothing unsafe.

Python's parser supplies the grammar, but nothing is ever passed to ``eval``. Every name is
swapped for a placeholder first, so a column may be called ``yield`` or ``Sepal.Length`` and a dot
can never reach an attribute.
"""

import ast
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from bayes_jmcm import limits
from bayes_jmcm.covariance.other_names import translation
from bayes_jmcm.errors import FormulaError

FACTOR_FUNCTIONS = ("C", "factor", "as.factor")
FUNCTIONS = (
    *("sqrt", "log", "log2", "log10", "log1p", "exp", "abs", "sin", "cos", "I"),
    *(*FACTOR_FUNCTIONS, "cut", "c", "poly", "bs", "ns", "s", "earlier", "later"),
    *("scale", "offset"),
)
_LOG_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}
_CONSTANTS = {"True": True, "TRUE": True, "False": False, "FALSE": False}
# The attribute that `mark_pi_as_number` sets on a syntax node.
_IS_PI = "is_pi"

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<quoted>`[^`]+`)
      | (?P<string>"[^"\\\n]*"|'[^'\\\n]*')
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d][\w.]*)
      | (?P<symbol>\*\*|[<>=!]=|[-+*/^:|~(),=<>&\[\]])
    )""",
    re.VERBOSE,
)
# The only nodes of Python's grammar that a formula may contain.
_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.Name, ast.Constant),
    *(ast.List, ast.Load, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd),
    *(ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq, ast.BoolOp, ast.And, ast.Or),
)
# R's operators, in the Python spelling that has R's precedence.
_PYTHON_SPELLING = {"^": "**", "&": "and", "|": "or"}


@dataclass(frozen=True)
class Token:
    """One name, quoted name, string, number or symbol of a formula."""

    kind: str
    text: str
    space_before: bool

    @property
    def name(self) -> str:
        """The column that a name or a quoted name stands for."""
        return self.text.strip("`")


def tokenize(text: str) -> list[Token]:
    """Split a formula into names, literals and symbols."""
    tokens, position, text = [], 0, text.rstrip()
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise FormulaError(
                f"Can't read the formula from {text[position:].strip()[:30]!r} on. A formula holds "
                "only columns, numbers, operators and listed functions; put an odd column name "
                "in backticks."
            )
        kind = str(match.lastgroup)
        tokens.append(Token(kind, match[kind], match.start(kind) > position))
        position = match.end()
    return tokens


def spelling(tokens: list[Token]) -> str:
    """Join tokens back into text, with a space wherever the user typed one."""
    return "".join(
        f" {token.text}" if token.space_before else token.text for token in tokens
    ).strip()


@dataclass(frozen=True)
class Expression:
    """An expression as written, and its checked syntax tree."""

    text: str
    tree: ast.expr

    @classmethod
    def parse(cls, tokens: list[Token]) -> "Expression":
        """Parse the tokens, and raise `FormulaError` for any syntax that is not allowed."""
        text = spelling(tokens)
        names = {f"_{i}": token for i, token in enumerate(tokens)}
        source = " ".join(_python_source(key, token) for key, token in names.items())
        try:
            tree = ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise _too_deep(text) from None
        except (SyntaxError, ValueError):
            raise FormulaError(f"{text!r} is not a valid expression.") from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = names[node.id].name
            elif isinstance(node, ast.keyword) and node.arg is not None:
                node.arg = names[node.arg].name
        _check(tree, text, depth=0)
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and is_call(node, "s"):
                if node is not tree:
                    raise FormulaError(f"In {text!r}, s() must be a term of its own.")
                _make_group_a_factor(node)
            if is_call(node, "offset") and node is not tree:
                raise FormulaError(f"In {text!r}, offset() must be a term of its own.")
        return cls(text, tree)

    @property
    def is_smooth(self) -> bool:
        """Whether this is a call of ``s``, a penalised spline."""
        return is_call(self.tree, "s")

    @property
    def is_offset(self) -> bool:
        return is_call(self.tree, "offset")

    @property
    def is_nonlinear(self) -> bool:
        """Whether the expression has a log, exp, root or power, or is a column's reciprocal."""
        operations = [node for node in ast.walk(self.tree) if isinstance(node, ast.BinOp)]
        divides = any(isinstance(node.op, ast.Div) and names_in(node.right) for node in operations)
        return (
            any(map(self.calls, ("log", "log2", "log10", "log1p", "sqrt", "exp")))
            or any(isinstance(node.op, ast.Pow) for node in operations)
            or (divides and len(self.columns) == 1)
        )

    @property
    def log_base(self) -> float | None:
        """The base of the logarithm that the whole expression is, or None if it is not one."""
        tree = self.tree
        while isinstance(tree, ast.Call) and is_call(tree, "I"):
            tree = tree.args[0]
        return next((base for name, base in _LOG_BASES.items() if is_call(tree, name)), None)

    def calls(self, function: str) -> bool:
        """Whether the named function is called anywhere in the expression."""
        return any(is_call(node, function) for node in ast.walk(self.tree))

    @property
    def group(self) -> "Expression | None":
        """The ``by`` of a smooth, as a factor."""
        if not (isinstance(self.tree, ast.Call) and self.is_smooth):
            return None
        by = next((option.value for option in self.tree.keywords if option.arg == "by"), None)
        return None if by is None else Expression(ast.unparse(by), by)

    @property
    def columns(self) -> list[str]:
        """The names of the columns that the expression uses, in order of first use."""
        return names_in(self.tree)

    @property
    def steps(self) -> list[ast.expr]:
        """The outermost step functions in the expression: factors, ``cut`` and comparisons.

        These sort rows into classes, so that a number inside one matters only through its class.
        """
        return list(_steps(self.tree))

    @property
    def measured_columns(self) -> list[str]:
        """The columns that are used outside the `steps`, so that their values matter."""
        return list(dict.fromkeys(_names(self.tree, within_steps=False)))

    @property
    def counts_bins(self) -> bool:
        """Whether the expression has a ``cut`` whose breaks are given as a number of bins."""
        return any(
            is_call(node, "cut") and isinstance(last, ast.Constant) and is_bin_count(last.value)
            for node in ast.walk(self.tree)
            if isinstance(node, ast.Call) and node.args
            for last in [node.keywords[-1].value if node.keywords else node.args[-1]]
        )


def _make_group_a_factor(smooth: ast.Call) -> None:
    """Rewrite ``s(x, by=g)`` as ``s(x, by=C(g))``, unless ``g`` is already such a call."""
    for option in smooth.keywords:
        if option.arg == "by" and not is_call(option.value, "cut", *FACTOR_FUNCTIONS):
            option.value = ast.Call(ast.Name("C", ast.Load()), [option.value], [])


def mark_pi_as_number(expression: Expression) -> None:
    """Let ``pi`` stand for the number, in an expression that has some other name to depend on.

    The node stays a name, so that terms are still compared and labelled as they were written.
    """
    if expression.columns != ["pi"]:
        for node in ast.walk(expression.tree):
            if isinstance(node, ast.Name) and node.id == "pi":
                setattr(node, _IS_PI, True)


def is_pi(node: ast.AST) -> bool:
    """Whether a node is the number pi, and not a column of that name."""
    return hasattr(node, _IS_PI)


def names_in(node: ast.AST) -> list[str]:
    """Return the column names in a syntax tree, in order of first use."""
    return list(dict.fromkeys(_names(node, within_steps=True)))


def is_call(node: ast.AST, *functions: str) -> bool:
    """Whether the node itself is a call of one of the named functions."""
    return isinstance(node, ast.Call) and ast.unparse(node.func) in functions


def is_bin_count(breaks: object) -> bool:
    """Return whether `breaks` is a number of bins. As in R, a whole number from 2 up is one."""
    return isinstance(breaks, float) and breaks >= 2 and breaks.is_integer()


def _python_source(placeholder: str, token: Token) -> str:
    """Return the text that stands for a token when Python's parser reads the expression.

    A name becomes its `placeholder`, which `Expression.parse` swaps back in the tree.
    """
    if token.kind == "name" and token.text in _CONSTANTS:
        return str(_CONSTANTS[token.text])
    if token.kind in ("name", "quoted"):
        return placeholder
    if token.kind == "number":
        # As floats, 9^9^9 overflows at once where integers would fill the memory.
        return f"{token.text}.0" if token.text.isdigit() else token.text
    return _PYTHON_SPELLING.get(token.text, token.text)


def _check(node: ast.AST, text: str, depth: int) -> None:
    """Raise `FormulaError` if the tree is too deep, or uses forbidden syntax or functions."""
    is_operation = isinstance(node, ast.expr) and not isinstance(node, ast.Name | ast.Constant)
    depth += is_operation
    if depth > limits.EXPRESSION_DEPTH:
        raise _too_deep(text)
    unpacks = isinstance(node, ast.keyword) and node.arg is None
    chained = isinstance(node, ast.Compare) and len(node.ops) > 1
    if not isinstance(node, _SYNTAX) or unpacks or chained:
        raise FormulaError(f"{text!r} uses syntax that is not allowed in a formula.")
    if isinstance(node, ast.Call):
        name = node.func.id if isinstance(node.func, ast.Name) else ast.unparse(node.func)
        if name not in FUNCTIONS:
            advice = translation(name) or f"The functions are {', '.join(FUNCTIONS)}."
            raise FormulaError(f"The function {name!r} is not allowed in a formula. {advice}")
    for child in ast.iter_child_nodes(node):
        _check(child, text, depth)


def _too_deep(text: str) -> FormulaError:
    return FormulaError(
        f"{text[:40]!r}... is nested or chained more than {limits.EXPRESSION_DEPTH} deep. Compute "
        "it as a column of the data."
    )


def _names(node: ast.AST, within_steps: bool) -> Iterator[str]:
    """Yield the column names under a node. Those in a step function need `within_steps`."""
    if isinstance(node, ast.Name):
        if not is_pi(node):
            yield node.id
    elif within_steps or not _is_step(node):
        for child in _operands(node):
            yield from _names(child, within_steps)


def _steps(node: ast.AST) -> Iterator[ast.expr]:
    if isinstance(node, ast.expr) and _is_step(node):
        yield node
    else:
        for child in _operands(node):
            yield from _steps(child)


def _is_step(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare | ast.BoolOp) or is_call(node, *FACTOR_FUNCTIONS, "cut")


def _operands(node: ast.AST) -> list[ast.AST]:
    """Return a node's children, leaving out the name of a called function."""
    if isinstance(node, ast.Call):
        return [*node.args, *node.keywords]
    return list(ast.iter_child_nodes(node))
