"""Fit a common odds ratio to a CSV of the ohio data with statsmodels' GEE."""

import json
import sys
import timeit

import pandas as pd
import statsmodels.api as sm

data = pd.read_csv(sys.argv[1])


def fit() -> object:
    # statsmodels has odds ratios only for ordinal responses, of which binary ones are a case.
    structure = sm.cov_struct.GlobalOddsRatio("ordinal")
    formula = "resp ~ 0 + age * smoke"
    return sm.OrdinalGEE.from_formula(formula, "id", data, cov_struct=structure).fit()


print(json.dumps({"seconds": min(timeit.repeat(fit, number=1, repeat=2))}))
