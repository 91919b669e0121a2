"""The hypothesis that a type III test makes of each term of a part."""

from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design.columns import Column
from bayes_jmcm.design.evaluation import Scope
from bayes_jmcm.design.part import Part


def type_three(part: Part, scope: Scope) -> dict[str, Floats]:
    """For each term, rows whose products with the coordinates are zero if it has no effect.

    They give the term's coefficients when every factor's effects sum to zero. So an effect is
    averaged equally over the factors that it meets, and taken where covariates that it meets are 0.
    `scope` holds the rows that the part was built on.
    """
    terms, values = part.coder.terms, part.coder.values(scope)
    # The intercept and the powers are the part's first columns, whatever the coding.
    leading = part.term_columns[:, : len(part.powers.names)]
    columns = {"Intercept": leading[:, : terms.intercept]}
    if part.powers.degree:
        columns[" + ".join(part.powers.names[terms.intercept :])] = leading[:, terms.intercept :]
    spanned = {frozenset[int]()} if terms.intercept else set()
    for product in terms.products:
        factors = [i for i in product if isinstance(values[i], pd.Categorical)]
        pieces = [
            frozenset(product).difference(left_out)
            for size in range(len(factors), -1, -1)
            for left_out in combinations(factors, size)
        ]
        new = [
            reduce(_products, (_coded(values[i]) for i in piece), np.ones((len(scope), 1)))
            for piece in pieces
            if piece not in spanned
        ]
        spanned.update(pieces)
        name = ":".join(terms.factors[i].text for i in product)
        columns[name] = part.basis.T @ np.hstack(new) / len(scope)
    matrix = np.hstack(list(columns.values()))
    rows = np.linalg.inv(matrix / np.linalg.norm(matrix, axis=0))
    ends = np.cumsum([own.shape[1] for own in columns.values()])
    hypotheses = dict(zip(columns, np.split(rows, ends[:-1]), strict=True))
    del hypotheses["Intercept"]
    return hypotheses


def _coded(value: Column) -> Floats:
    if not isinstance(value, pd.Categorical):
        return value.reshape(len(value), -1)
    count = len(value.categories)
    return np.vstack([np.eye(count - 1), -np.ones(count - 1)])[value.codes]


def _products(left: Floats, right: Floats) -> Floats:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
