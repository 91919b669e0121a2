"""A new user's first fits. It prints their times, and is run by itself with empty caches."""

import json
import time
import warnings

QUIET = {"random_seed": 1, "progressbar": False}


def tour() -> dict[str, float]:
    began = time.perf_counter()
    import bayes_jmcm as bj

    children, ohio = bj.datasets.load("orthodont"), bj.datasets.load("ohio")
    formula = "distance | Subject | age ~ Sex * age | age | lag"
    for covariance in ("hpc", "pac", "mcd", "acd"):
        model = bj.JointModel(formula, children, covariance=covariance)
        model.fit_mle()
        model.sample(**QUIET)
    bj.JointModel(formula, children, family="t").sample(**QUIET)
    bj.JointModel(formula, children, priors={"gamma": bj.Shrinkage()}).sample(**QUIET)
    bj.Lorelogram("resp | id | age ~ age + smoke | lag", ohio).sample(**QUIET)
    middle = time.perf_counter()

    bj.JointModel("distance | Subject | age ~ s(age) | s(age) | s(lag)", children).sample(**QUIET)
    slopes = "distance | Subject | age ~ age + (age | Subject)"
    bj.JointModel(slopes, children, covariance="independent").sample(**QUIET)
    bj.JointModel("resp | id | age ~ age", ohio, family="bernoulli").sample(**QUIET)
    return {"tour": middle - began, "more": time.perf_counter() - middle}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(tour()))
