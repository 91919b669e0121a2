"""The formula ``response | subject | time ~ part | part | ...``.

A joint model's parts are the mean, the variance and the dependence. A lorelogram's are the mean and
the association. In both, the last part has a row for each pair of visits.
"""

import ast
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import accumulate

from bayes_jmcm import limits
from bayes_jmcm.arrays import Data
from bayes_jmcm.data.frames import as_frame, has_column
from bayes_jmcm.design.formula.expansion import TooManyTerms, expand
from bayes_jmcm.design.formula.expression import (
    Expression,
    Token,
    mark_pi_as_number,
    spelling,
    tokenize,
)
from bayes_jmcm.design.formula.legacy_rules import Edition
from bayes_jmcm.errors import FormulaError

# Built-in variables of the last part of a formula, whose rows are pairs of visits.
PAIR_NAMES = ("lag", "pair")

_DEPTH_CHANGE = {"(": 1, "[": 1, ")": -1, "]": -1}


@dataclass(frozen=True)
class Terms:
    """One part of the right-hand side, expanded: ``a * b`` has become ``a``, ``b`` and ``a:b``.

    As in R's ``terms``, the `factors` are the variables that terms multiply, such as ``arm`` or
    ``log(dose)``, whether they are categorical or numeric. The `offsets` have no coefficient.
    """

    intercept: bool
    factors: tuple[Expression, ...]
    # Each term is a product of factors, given by their positions in `factors`.
    products: tuple[tuple[int, ...], ...]
    offsets: tuple[Expression, ...] = ()

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return self.factors + self.offsets

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for item in self.expressions for name in item.columns))

    def name_of(self, product: Iterable[int]) -> str:
        """Return the name of one of the `products`, such as ``arm:time``."""
        return ":".join(self.factors[i].text for i in product)


@dataclass(frozen=True)
class RandomTerm:
    """A random-effect term ``(terms | group)``, or ``(terms || group)`` if uncorrelated.

    `group` holds the columns whose combination is the grouping, as in ``site:id``.
    """

    terms: Terms
    group: tuple[str, ...]
    is_correlated: bool


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `parts` holds the right-hand side's parts in order, the mean first.

    `subject` holds the columns whose combination identifies a subject. `random` holds the random
    terms, which are written in the mean part but are not among its `Terms`.
    """

    text: str
    response: Expression
    subject: tuple[str, ...]
    time: Expression
    parts: dict[str, Terms]
    edition: Edition
    random: tuple[RandomTerm, ...] = ()
    # The column named by the model's `weights` option. It is read like the formula's columns.
    weights: str | None = None
    # The column of a binomial family's trials, and the terms of a count's extra zeros.
    trials: str | None = None
    zeros: Terms | None = None
    # A saved result must open even if its model would now be refused.
    is_from_file: bool = False
    # The flexible covariance adds terms in time that the formula does not show.
    has_implied_time_terms: bool = False

    @property
    def expressions(self) -> list[Expression]:
        """The response, the time, and the parts' variables and offsets, but no random terms."""
        factors = (factor for terms in self.fixed_terms for factor in terms.expressions)
        return [self.response, self.time, *factors]

    @property
    def fixed_terms(self) -> list[Terms]:
        """The terms of the `parts`, and of any extra zeros."""
        return [*self.parts.values(), *([self.zeros] if self.zeros else [])]

    @property
    def option_columns(self) -> list[str]:
        """The columns of the weights and the trials, if the model has them."""
        return [name for name in (self.weights, self.trials) if name is not None]

    @property
    def pair_columns(self) -> list[str]:
        """The data's columns that the last part uses, without ``lag`` and ``pair``."""
        return [name for name in [*self.parts.values()][-1].columns if name not in PAIR_NAMES]

    @property
    def covariance_columns(self) -> list[str]:
        """The data's columns in the parts after the mean, and in the random effects."""
        # Between the mean and the last part lies the variance part, which a lorelogram lacks.
        _, *on_visits, _ = self.parts.values()
        on_visits += [term.terms for term in self.random]
        names = [name for terms in on_visits for name in terms.columns]
        names += self.time.columns if self.has_implied_time_terms else []
        return list(dict.fromkeys([*names, *self.pair_columns]))

    def needed_at_missed_visits(self, needs_variances: bool) -> list[str]:
        """Return the columns whose values at a missed visit affect the other visits' covariance.

        The last part's columns are always included, and a random effect's never are. The variance
        part's columns are included if `needs_variances`, which is true of a parametrization such as
        the modified Cholesky decomposition (MCD), which passes variance on from visit to visit.
        """
        _, *variance, _ = self.parts.values()
        names = [name for terms in variance if needs_variances for name in terms.columns]
        return list(dict.fromkeys([*names, *self.pair_columns]))

    @property
    def covariates(self) -> list[str]:
        """The columns used by the time, the right-hand side, the family and the weights."""
        names = [*self.time.columns, *self.parts["mean"].columns, *self.covariance_columns]
        names += self.zeros.columns if self.zeros else []
        return list(dict.fromkeys([*names, *self.option_columns]))

    @property
    def exposures(self) -> list[str]:
        """The columns that appear in the mean's offset and in none of its other terms."""
        mean = self.parts["mean"]
        in_terms = {name for factor in mean.factors for name in factor.columns}
        return [name for name in mean.columns if name not in in_terms]

    @property
    def grouping_columns(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.random for name in term.group))

    @property
    def has_pair_factor(self) -> bool:
        """Whether the last part uses ``pair``, the factor with a level for each pair of times."""
        return "pair" in [*self.parts.values()][-1].columns


def parse_formula(
    text: str | Formula, part_names: Sequence[str], edition: Edition = Edition.CURRENT
) -> Formula:
    """Parse a formula whose right-hand side has the named parts. A part left out is ``1``."""
    if isinstance(text, Formula):
        return text
    layout = f"response | subject | time ~ {' | '.join(part_names)}"
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string such as {layout!r}.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(text):,} characters, and the limit is "
            f"{limits.FORMULA_CHARACTERS:,}."
        )
    tokens = tokenize(text)
    _check_brackets(tokens)
    sides = _split(tokens, "~")
    if len(sides) != 2:
        raise FormulaError(f"The formula needs exactly one '~': {layout}")
    left, right = (_split(side, "|") for side in sides)
    if len(left) != 3 or not all(left):
        advice = ""
        if len(left) == 1 and left[0]:
            advice = (
                f". Add the columns of the subject and the time, as in '{spelling(left[0])} | id | "
                f"week ~ {spelling(sides[1])}'."
            )
        raise FormulaError(f"The formula needs three parts to the left of '~': {layout}{advice}")
    if len(right) > len(part_names):
        raise FormulaError(f"The formula has too many parts to the right of '~': {layout}")
    right += [tokenize("1")] * (len(part_names) - len(right))
    response, time = Expression.parse(left[0]), Expression.parse(left[2])
    for role, expression in (("response", response), ("time", time)):
        if not expression.columns:
            raise FormulaError(f"The {role}, {expression.text!r}, names no column.")
        if expression.calls("scale") or expression.calls("offset"):
            raise FormulaError(
                f"The {role} can't have scale() or offset(). Compute it as a column of the data."
            )
    random: list[RandomTerm] = []
    # Only a joint model has a variance part, and only a joint model takes random terms.
    if "variance" in part_names:
        right[0], random = _without_random_terms(right[0])
    parts = {name: _parse_terms(part, name) for name, part in zip(part_names, right, strict=True)}
    for name, terms in [*parts.items(), *(("random", term.terms) for term in random)]:
        if terms.offsets and (name != "mean" or "variance" not in parts):
            raise FormulaError(
                f"offset() goes only in the mean part of a JointModel, and {terms.offsets[0].text} "
                "is elsewhere. For a known variance, give weights."
            )
    return Formula(text, response, _parse_subject(left[1]), time, parts, edition, tuple(random))


def parse_zeros(text: str) -> Terms:
    """Parse the terms of a share of extra zeros. They may follow a ``~``, as in glmmTMB."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise FormulaError(f"zero_inflated has over {limits.FORMULA_CHARACTERS:,} characters.")
    tokens = tokenize(text.strip().removeprefix("~"))
    _check_brackets(tokens)
    terms = _parse_terms(tokens, "zeros")
    if terms.offsets:
        raise FormulaError("offset() goes only in the mean part, and not in zero_inflated.")
    return terms


def with_pi_settled(formula: Formula, data: Data) -> Formula:
    """Return the formula with ``pi`` as the number, unless the data have a column ``pi``.

    The fitted data decide this once, so a column of that name in new data changes nothing.
    """
    if "pi" not in [*formula.response.columns, *formula.covariates]:
        return formula
    if has_column(as_frame(data), "pi"):
        return formula
    settled = deepcopy(formula)
    in_random_terms = [factor for term in settled.random for factor in term.terms.expressions]
    for expression in [*settled.expressions, *in_random_terms]:
        mark_pi_as_number(expression)
    return settled


def count_parts(text: str) -> int:
    """Return the number of parts that a valid formula writes to the right of its ``~``."""
    return len(_split(_split(tokenize(text), "~")[1], "|"))


def with_last_part(formula: Formula, text: str) -> Formula:
    """Return the formula with its last part replaced by `text`."""
    left, right = _split(tokenize(formula.text), "~")
    earlier = [spelling(part) for part in _split(right, "|")] + ["1"] * len(formula.parts)
    whole = f"{spelling(left)} ~ {' | '.join([*earlier[: len(formula.parts) - 1], text])}"
    return parse_formula(whole, list(formula.parts), formula.edition)


def factors_of(term: str) -> list[Expression]:
    """Return the factors of a term such as ``arm:C(visit)``, or [] if it can't be parsed."""
    try:
        return [Expression.parse(piece) for piece in _split(tokenize(term), ":")]
    except FormulaError:
        return []


def _depths(tokens: list[Token]) -> list[int]:
    """Return the number of brackets that are open after each token."""
    return list(accumulate(_DEPTH_CHANGE.get(token.text, 0) for token in tokens))


def _check_brackets(tokens: list[Token]) -> None:
    depths = _depths(tokens)
    if depths and (depths[-1] != 0 or min(depths) < 0):
        raise FormulaError("The formula's brackets don't match.")


def _split(tokens: list[Token], symbol: str) -> list[list[Token]]:
    """Split at a symbol, wherever it stands outside brackets."""
    pieces: list[list[Token]] = [[]]
    for token, depth in zip(tokens, _depths(tokens), strict=True):
        if token.text == symbol and depth == 0:
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


def _without_random_terms(tokens: list[Token]) -> tuple[list[Token], list[RandomTerm]]:
    """Split a sum into the tokens of its fixed effects and its lme4-style random terms."""
    rest, random, depths, position = list[Token](), [], _depths(tokens), 0
    while position < len(tokens):
        end = position + 1
        if tokens[position].text in ("(", "["):
            # Take the whole bracket, up to the token that closes it.
            end = depths.index(depths[position] - 1, position) + 1
        sides = _split(tokens[position + 1 : end - 1], "|")
        is_added = position == 0 or tokens[position - 1].text == "+"
        if len(sides) > 1 and is_added and (end == len(tokens) or tokens[end].text in "+-"):
            random += _parse_random(sides, spelling(tokens[position:end]))
            # Remove the "+" that joined the random term to the sum.
            if rest:
                rest.pop()
            elif end < len(tokens) and tokens[end].text == "+":
                end += 1
        else:
            rest += tokens[position:end]
        position = end
    return rest if rest or not random else tokenize("1"), random


def _parse_random(sides: list[list[Token]], text: str) -> list[RandomTerm]:
    """Parse ``(effects | group)``. The group ``a/b`` gives two terms, for ``a`` and ``a:b``.

    `sides` is the bracket's tokens split at each bar, so ``||`` leaves an empty list in the middle.
    `text` is the term as written, for messages.
    """
    effects, *between, group = sides
    if between not in ([], [[]]) or not effects or not group:
        raise FormulaError(f"{text} is not a random-effect term. Write one as (1 + time | id).")
    terms = _parse_terms(effects, "random")
    if any(factor.is_smooth for factor in terms.factors):
        raise FormulaError(f"{text} has s(), which can't be a random effect. Use ns() or poly().")
    levels = [_parse_subject(piece, "grouping") for piece in _split(group, "/")]
    return [RandomTerm(terms, names, is_correlated=not between) for names in accumulate(levels)]


def _parse_subject(tokens: list[Token], role: str = "subject") -> tuple[str, ...]:
    """Return the column names in a subject or grouping such as ``site:id``."""
    pieces = _split(tokens, ":")
    if any(len(piece) != 1 or piece[0].kind not in ("name", "quoted") for piece in pieces):
        raise FormulaError(
            f"The {role}, {spelling(tokens)!r}, must be a column, or columns joined by ':'."
        )
    return tuple(dict.fromkeys(piece[0].name for piece in pieces))


def _parse_terms(tokens: list[Token], part: str) -> Terms:
    """Let formulaic expand the operators, with a placeholder for each column or call."""
    if not tokens:
        raise FormulaError(f"The {part} part is empty. Write 1 for a constant.")
    factors, algebra = _extract_factors(tokens, part)
    problem = f"The {part} part, {spelling(tokens)[:200]!r},"
    try:
        terms = expand(algebra)
    except TooManyTerms:
        raise FormulaError(
            f"{problem} expands to too many terms: the limit is {limits.DESIGN_COLUMNS:,} columns."
        ) from None
    if terms is None:
        raise FormulaError(f"{problem} is not a valid sum of terms.")
    names = [[factor.expr for factor in term.factors] for term in terms if term != "1"]
    intercept = len(names) < len(terms)
    if any(not name.startswith("f") for term in names for name in term):
        raise FormulaError(f"{problem} has a bare number in a term. Put arithmetic inside I().")
    products = [[int(name[1:]) for name in term] for term in names]
    if any(factors[i].is_smooth for term in products if len(term) > 1 for i in term):
        raise FormulaError(
            f"{problem} has s() inside an interaction. Write s(x, by=group) for a curve in each "
            "group, or use ns() for a regression spline."
        )
    offsets = [term for term in products if any(factors[i].is_offset for i in term)]
    if any(len(term) > 1 for term in offsets) or len(offsets) < sum(f.is_offset for f in factors):
        raise FormulaError(f"{problem} must add each offset() as a term of its own.")
    products = [term for term in products if term not in offsets]
    # Each group's curve in s(x, by=group) is centred, so add the group's main effect if absent.
    for term in list(products):
        if (group := factors[term[0]].group) is not None:
            main_effects = [factors[other[0]] for other in products if len(other) == 1]
            if not any(not f.is_smooth and f.columns == group.columns for f in main_effects):
                products.insert(products.index(term), [len(factors)])
                factors.append(group)
    used = list(dict.fromkeys(i for term in products for i in term))
    return Terms(
        intercept=intercept,
        factors=tuple(factors[i] for i in used),
        products=tuple(tuple(used.index(i) for i in term) for term in products),
        offsets=tuple(factors[i] for [i] in offsets),
    )


def _extract_factors(tokens: list[Token], part: str) -> tuple[list[Expression], str]:
    """Return a part's distinct factors, and its text with factor i replaced by ``f{i}``."""
    factors: dict[str, Expression] = {}
    algebra, depths, position = [], _depths(tokens), 0
    while position < len(tokens):
        token, end = tokens[position], position + 1
        if token.kind in ("name", "quoted"):
            if end < len(tokens) and tokens[end].text == "(":
                end = depths.index(depths[position], end) + 1
            expression = Expression.parse(tokens[position:end])
            key = ast.dump(expression.tree)
            factors.setdefault(key, expression)
            algebra.append(f"f{list(factors).index(key)}")
        elif token.text.isdigit() or token.text in ("+", "-", "*", "/", ":", "^", "**", "(", ")"):
            algebra.append(token.text)
        elif token.text == "|":
            raise FormulaError(
                f"The {part} part has a random-effect term in a place where none is allowed. Add "
                "it to the mean part of a JointModel, in brackets, as in + (1 | id)."
            )
        else:
            raise FormulaError(
                f"The {part} part can't hold {token.text!r} between terms. Put arithmetic and "
                "comparisons inside I()."
            )
        position = end
    return list(factors.values()), " ".join(algebra)
