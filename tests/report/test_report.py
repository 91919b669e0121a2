"""The HTML report, read back by a parser."""

import base64
import io
import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayes_jmcm as bj
from bayes_jmcm.report import sections

FORMULA = "distance | Subject | age ~ age + Sex | age | lag"
CHECKS = ["Regressograms", "Correlations", "Residuals", "Predictive check"]
JOINT = ["The data", "Observed and fitted means", "Fitted curves", *CHECKS]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.source, self.text, self.elements, self.rows = source, "", [], []
        self._in_cell = False
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.rows[-1][-1] += data

    @property
    def images(self):
        return {attrs["alt"]: attrs["src"] for tag, attrs in self.elements if tag == "img"}

    def row(self, label):
        return next(row[1:] for row in self.rows if row[0] == label)


@pytest.fixture
def report(tmp_path):
    def write(result):
        result.report(tmp_path / "report.html")
        return Page((tmp_path / "report.html").read_text(encoding="utf-8"))

    return write


@pytest.mark.slow
def test_a_fits_page_has_the_right_numbers_and_stands_alone(report, orthodont, tmp_path):
    formula = "distance | Subject | age ~ 0 + C(age) | C(age) | pair"
    page = report(bj.JointModel(formula, orthodont).fit_mle())
    wide = orthodont.pivot(index="Subject", columns="age", values="distance")
    loglik = -27 / 2 * (4 * np.log(2 * np.pi) + np.linalg.slogdet(wide.cov(ddof=0))[1] + 4)
    assert page.row("Formula") == [formula]
    assert page.row("Log-likelihood")[0].startswith(f"{loglik:.3f} ")
    stderr = wide[8].std(ddof=0) / np.sqrt(27)
    assert page.row("C(age)[8]")[:2] == [f"{wide[8].mean():.2f}", f"{stderr:.4f}"]

    assert list(page.images) == JOINT
    for source in page.images.values():
        kind, content = source.split(",")
        assert kind == "data:image/png;base64"
        assert plt.imread(io.BytesIO(base64.b64decode(content))).std() > 0.02
    for tag, attrs in page.elements:
        assert tag not in ("script", "link", "iframe", "object", "embed")
        assert "href" not in attrs
        assert tag == "img" or "src" not in attrs
    assert not re.search(r"https?:|url\(|@import", page.source)
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
    assert not plt.get_fignums()


def test_a_posteriors_page_has_its_draws_and_diagnostics(report, orthodont):
    model = bj.JointModel(FORMULA, orthodont)
    posterior = model.sample(chains=2, cores=1, random_seed=1, progressbar=False)
    page = report(posterior)
    draws = posterior.idata["posterior"]["beta"].sel(beta_term="age").to_numpy()
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
    assert list(map(float, page.row("age")[:4])) == pytest.approx(expected, rel=5e-4)
    assert page.row("Sampling")[0].startswith("2 chains of 1,000 draws; largest R-hat 1.00")
    assert list(page.images) == [
        *JOINT,
        "Sampling",
        "Leaving out a subject (LOO)",
        "Leaving out a visit (LOO-PIT)",
    ]
    assert "Colours follow Sex" in page.text


def test_a_lorelograms_page(report, ohio):
    page = report(bj.Lorelogram("resp | id | age ~ age * smoke | 1", ohio).fit())
    # geepack's ordgee gives 2.04047, with standard error 0.1738.
    assert page.rows[-1][:3] == ["Intercept", "2.040", "0.1738"]
    assert list(page.images) == ["The lorelogram"]


@pytest.mark.slow
def test_a_smooth_lorelograms_page(report, ohio):
    model = bj.Lorelogram("resp | id | age ~ age | lag", ohio)
    page = report(model.fit_smooth(df=2.5, jackknife="one-step", progressbar=False))
    assert page.row("Smoothness") == ["df 2.5"]
    assert list(page.images) == ["The lorelogram"]


@pytest.mark.slow
def test_users_text_stays_text(report, orthodont):
    column, level = "<script>alert(1)</script>", '"><img src=x onerror=alert(2)> & $é^$'
    data = orthodont.assign(
        Subject="<script>" + orthodont["Subject"],
        Sex=orthodont["Sex"].map({"Female": "!", "Male": level}),
    ).rename(columns={"Sex": column, "distance": "<b>mm</b>"})
    data.loc[0, "<b>mm</b>"] = np.nan
    with pytest.warns(bj.DataWarning):
        model = bj.JointModel(f"`<b>mm</b>` | Subject | age ~ age + `{column}`", data)
    fit = model.fit_mle()
    page, summary = report(fit), Page(fit._repr_html_())
    for shown in (page, summary):
        assert not {"script", "b"} & {tag for tag, _ in shown.elements}
        assert not any("onerror" in attrs for _, attrs in shown.elements)
        assert column in shown.row("Formula")[0]
        assert any(level in row[0] for row in shown.rows)
    assert list(page.images) == JOINT


@pytest.mark.slow
def test_missed_visits_are_drawn(report, orthodont):
    orthodont.loc[::7, "distance"] = np.nan
    page = report(bj.JointModel(FORMULA, orthodont, missing="marginalize").fit_mle())
    assert "92 responses" in page.row("Data")[0]
    assert list(page.images) == JOINT


@pytest.mark.slow
def test_a_failed_fit_says_so_above_its_estimates(report, orthodont):
    few = orthodont[orthodont["Subject"].isin(["M01", "M02", "M03"])]
    model = bj.JointModel("distance | Subject | age ~ C(age) | C(age) | pair", few)
    with pytest.warns(bj.ConvergenceWarning):
        fit = model.fit_mle()
    page = report(fit)
    assert page.text.index("Warning: The fit did not converge") < page.text.index("Estimates")
    assert "The data" in page.images
    assert "Predictive check" not in page.images


def test_checks_are_left_out_of_a_huge_study(report, orthodont, monkeypatch):
    monkeypatch.setattr(sections, "_MOST_WORK_FOR_CHECKS", 27 * 4**2 - 1)
    page = report(bj.JointModel(FORMULA, orthodont).fit_mle())
    assert list(page.images) == JOINT[:3]
    assert "too large to check here" in page.text


def test_a_missing_folder_is_an_error(orthodont, tmp_path):
    fit = bj.JointModel(FORMULA, orthodont).fit_mle()
    with pytest.raises(OSError, match="absent"):
        fit.report(tmp_path / "absent" / "report.html")


def test_a_trials_report_has_the_notes_of_each_table(orthodont, tmp_path):
    formula = "distance | Subject | age ~ Sex * C(age) | C(age) | pair"
    tables = bj.trial_tables(
        bj.JointModel(formula, orthodont).fit_mle(reml=True).kenward_roger(), "Sex"
    )
    for name in ("means", "differences", "tests"):
        getattr(tables, name).attrs["notes"] = [f"A note on the {name}."]
    tables.report(tmp_path / "trial.html")
    page = (tmp_path / "trial.html").read_text(encoding="utf-8")
    assert all(f"A note on the {name}." in page for name in ("means", "differences", "tests"))


def test_a_trials_pictures_are_coloured_by_its_arm(orthodont, tmp_path):
    data = orthodont.assign(arm=np.where(orthodont["Subject"].str[-1] < "5", "a", "b"))
    fit = bj.JointModel("distance | Subject | age ~ Sex + arm * C(age)", data).fit_mle()
    bj.trial_tables(fit, "arm").report(tmp_path / "trial.html")
    assert "Colours follow arm" in (tmp_path / "trial.html").read_text(encoding="utf-8")
