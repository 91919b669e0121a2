import numpy as np
import pandas as pd
import pytest

import bayes_jmcm as bj

WIDE = pd.DataFrame({"rat": ["b", "a"], "arm": [1, 2], "wt10": [3.0, np.nan], "wt2": [1.0, 2.0]})
LONG = pd.DataFrame(
    {"rat": list("bbaa"), "arm": [1, 1, 2, 2], "day": [2, 10] * 2, "wt": [1, 3, 2, np.nan]}
)


@pytest.mark.parametrize("columns", [None, "wt", ["wt10", "wt2"]])
def test_times_come_from_the_names_as_numbers(columns):
    pd.testing.assert_frame_equal(bj.to_long(WIDE, columns, id="rat", time="day"), LONG)


@pytest.mark.parametrize(
    ("names", "times"),
    [
        (["week-1", "week-2"], [1, 2]),
        (["t_-1", "t_0.5"], [-1, 0.5]),
        ([0, 7], [0, 7]),
        (["1h", "24h"], [1, 24]),
    ],
)
def test_spellings_of_times(names, times):
    assert bj.to_long(pd.DataFrame([[5, 6]], columns=names))["time"].tolist() == times


def test_rows_are_numbered_if_there_is_no_id_and_times_can_be_given():
    long = bj.to_long(
        pd.DataFrame({"before": [1, 2], "after": [3, 4]}),
        ["before", "after"],
        times=[0, 6],
        value="y",
    )
    assert long.to_dict("list") == {"id": [1, 1, 2, 2], "time": [0, 6, 0, 6], "y": [1, 3, 2, 4]}
    assert "numbered from 1" in long.attrs["notes"][0]


def test_two_sets_of_columns_become_two_columns():
    long = bj.to_long(WIDE.assign(dose2=[7, 8], dose5=[9, 0]), id="rat").query("rat == 'b'")
    np.testing.assert_equal(
        long[["time", "wt", "dose"]].to_numpy(), [[2, 1, 7], [5, np.nan, 9], [10, 3, np.nan]]
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (WIDE.assign(rat="a"), {"id": "rat"}, "Two rows have the id a.*group:rat"),
        (WIDE, {"columns": "wet"}, "Did you mean 'wt'"),
        (WIDE, {"columns": ["arm", "wt2"]}, "'arm' holds no time"),
        (WIDE, {"times": [1, 1]}, "one distinct time each"),
        (WIDE, {"time": "arm"}, "two columns 'arm'"),
        (LONG, {}, "No column names differ only in a number"),
    ],
)
def test_faults_are_named(data, options, message):
    with pytest.raises(bj.DataError, match=message):
        bj.to_long(data, **options)


def test_a_hyphen_that_only_some_names_have_is_a_minus_sign():
    wide = pd.DataFrame({"day-14": [1], "day0": [2], "day7": [3]})
    with pytest.warns(bj.DataWarning, match="minus sign"):
        assert bj.to_long(wide)["time"].tolist() == [-14, 0, 7]
    assert bj.to_long(wide.set_axis(["day-1", "day-2", "day-3"], axis=1))["time"].min() == 1
