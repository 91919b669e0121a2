"""Labels in characters that Matplotlib's default font lacks."""

import io

import pytest
from matplotlib.figure import Figure

import bayes_jmcm as bj


def legend_of(orthodont, label):
    data = orthodont.assign(Sex=orthodont["Sex"].replace("Male", label))
    model, figure = bj.JointModel("distance | Subject | age ~ Sex", data), Figure()
    ax = bj.plots.profiles(model, by="Sex", ax=figure.subplots())
    # Matplotlib warns of each character that it can't draw, and warnings fail the test.
    figure.savefig(io.BytesIO())
    return ax.get_legend().get_texts()[1]


def test_another_font_supplies_what_the_first_lacks(orthodont):
    # Of the fonts that come with Matplotlib, only STIX has this one.
    text = legend_of(orthodont, "\u306e")
    assert text.get_text() == "\u306e"
    assert len(text.get_fontfamily()) == 2


def test_characters_in_no_font_become_codes_with_one_warning(orthodont):
    with pytest.warns(bj.DataWarning, match="No installed font has") as raised:
        text = legend_of(orthodont, "M\U0010fff0\U0010fff1")
    assert text.get_text() == "M<10FFF0><10FFF1>"
    assert len(raised) == 1
