"""Text files as people really save them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_jmcm as bj

CLEAN = pd.DataFrame(
    {
        "id": np.repeat([1, 2, 3], 2),
        "arm": ["placebo", "placebo", "légère", "légère", "dose 2", "dose 2"],
        "week": [0, 4] * 3,
        "y": [1.5, -2.25, 30.125, np.nan, 4.0, 1200.5],
    }
)
CSV = CLEAN.to_csv(index=False)


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return bj.read_table(tmp_path / name, **options)

    return read


SAVED_AS = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 with no mark": CSV.encode("utf-16-be"),
    "Windows lines": CSV.replace("\n", "\r\n"),
    "old Mac lines": CSV.replace("\n", "\r"),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "Excel's sep line": "sep=|\n" + CLEAN.to_csv(index=False, sep="|"),
    "titles": "Trial 7, final data\n\nExported by the registry on 3 May\n\n" + CSV,
    "titles from a spreadsheet": "Trial 7,,,\n,,,\n" + CSV + ",,,\n,,,\n",
    "empty rows": CSV.replace("\n", "\n\n"),
    "empty last column": CSV.replace("\n", ",\n"),
    "ragged spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="NA").replace(" 0", " \t  0"),
    "R's write.csv": CLEAN.set_axis(range(1, 7)).to_csv(na_rep="NA", quoting=2),
    "R's write.table": CLEAN.set_axis(range(1, 7)).to_csv(sep=" ", na_rep="NA", index_label=False),
    "stray spaces": CSV.replace(",", " , "),
    "thousands": CSV.replace("1200.5", '"1,200.5"'),
    **{
        f"missing as {code}": CLEAN.to_csv(index=False, na_rep=code)
        for code in (".", "NA", "n/a", "NULL", "#N/A", "-", "NaN")
    },
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_each_form_reads_to_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(SAVED_AS[form]).reset_index(drop=True), CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.encode("cp1252"), "read as Windows-1252"),
        (CSV + "Source: the registry\n", "Skipped 1 line of notes"),
        (CSV.replace("3,dose 2,0", "id,arm,week,y\n3,dose 2,0"), "repeated headers: 6"),
        (CSV.replace("4,\n", "4\n"), r"stop short \(5\)"),
    ],
    ids=["code page", "footnote", "repeated header", "short line"],
)
def test_a_guess_is_a_warning(read, content, message):
    with pytest.warns(bj.DataWarning, match=message):
        pd.testing.assert_frame_equal(read(content), CLEAN)


def test_what_the_reader_did_is_repeated_by_the_fit(read, orthodont):
    data = read("Growth study\n\n" + orthodont.to_csv(sep=";", decimal=",", index=False))
    fit = bj.JointModel("distance | Subject | age ~ Sex * age | C(age) | pair", data).fit_mle()
    assert -2 * fit.loglik == pytest.approx(419.4770, abs=1e-3)
    assert fit.notes[:2] == [
        "Skipped 1 line above the table.",
        "In 'distance', the comma was read as a decimal mark.",
    ]


def test_lines_between_two_stray_quotes_are_pointed_out(read):
    with pytest.warns(bj.DataWarning, match="runs over several lines, from line 3"):
        assert len(read('id,arm,y\n1,a,2\n2,"b,3\n3,c",4\n4,d,5\n')) == 3


def test_no_header(read):
    body = CLEAN.to_csv(index=False, header=False)
    pd.testing.assert_frame_equal(read(body), CLEAN.set_axis(["V1", "V2", "V3", "V4"], axis=1))
    pd.testing.assert_frame_equal(read(body, names=list(CLEAN)), CLEAN)


def test_a_slip_in_the_first_row_does_not_make_it_the_header(read):
    frame = read("id,arm,y\nA,drug,about 3\nA,drug,4\nB,none,5\nB,none,6\n")
    assert frame["y"].tolist() == ["about 3", "4", "5", "6"]


def test_numbers_inside_labels_do_not_make_spaces_the_separator(read):
    assert read("id,dose,y\n" + '1,"take 2 of 5 mg, 3 times",4\n' * 3).shape == (3, 3)
    assert read("id dose y\n" + "1 2,5 4\n" * 3)["dose"].tolist() == [2.5] * 3


def test_a_header_of_times(read):
    assert list(read("rat,0,7,14\nA,5.1,4.2,6.0\nB,7.5,3.1,2.2\n")) == ["rat", "0", "7", "14"]


def test_ids_and_labels_are_never_merged_or_lost(read):
    frame = read("id,plot,arm,y\n007,1.1,None,1\n7,1.10,Drug,2\n", ids=["plot"])
    assert frame.to_numpy().tolist() == [["007", "1.1", "None", 1], ["7", "1.10", "Drug", 2]]


def test_a_code_for_missing_is_pointed_out_and_can_be_declared(read):
    content = "id,y\n1,3.5\n2,-99\n3,4\n"
    with pytest.warns(bj.DataWarning, match="--na-values -99"):
        assert read(content)["y"][1] == -99
    assert read(content, na_values=[-99])["y"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d%b%Y",
        "%d-%b-%y",
        "%B %d, %Y",
    ],
)
def test_dates(read, spelling):
    dates = pd.to_datetime(["2024-02-01", "2024-02-13", "2024-03-02"])
    content = pd.DataFrame({"id": 1, "date": dates.strftime(spelling), "y": 2.5}).to_csv(
        index=False
    )
    assert read(content)["date"].tolist() == list(dates)


@pytest.mark.parametrize(
    ("cell", "message", "option", "value"),
    [
        (
            "01/02/2024",
            "day or the month first.*dayfirst",
            {"dayfirst": True},
            pd.Timestamp("2024-02-01"),
        ),
        ("01/02/2024", "--monthfirst", {"dayfirst": False}, pd.Timestamp("2024-01-02")),
        ("1,234", "decimal mark or a thousands separator", {"decimal": ","}, 1.234),
        ("1,234", "--decimal", {"decimal": "."}, 1234),
    ],
)
def test_an_ambiguous_cell_names_the_option_that_settles_it(read, cell, message, option, value):
    content = f"id\tx\n1\t{cell}\n2\t{cell}\n"
    with pytest.raises(bj.DataError, match=message):
        read(content)
    assert read(content, **option)["x"][0] == value
    assert read(content, needed=["id"])["x"][0] == cell


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\x1f\x8b\x08\x00" + bytes(range(1, 256)), "neither text nor"),
        ("id,t,y\n1,2,3\n1,3,4\n1,4,5,6\n2,1,1\n", "Line 4 has 4 values"),
        ("id t y\n1 2 3\n1 3\n1 4 5\n2 1 1\n", "Line 3 has 2 values"),
        ("id;y\n1;2,5\n2;3.25\n", "mixes decimal points and commas"),
        ("id,day\n1,2024-02-30\n2,2024-02-01\n", "not a valid one"),
        ('id,arm,y\n1,a,2\n2,"b,3\n3,c,4\n4,d,5\n', "quote"),
    ],
)
def test_a_broken_file_names_its_fault(read, content, message):
    with pytest.raises(bj.DataError, match=message):
        read(content)


@pytest.mark.slow
def test_any_text_reads_or_raises_our_own_error(read):
    rng, tables = np.random.default_rng(0), 0
    pieces = [
        *(bytes([byte]) for byte in b',;\t "\r\n#.-0\0\xff'),
        b"NA",
        b"1/2/2020",
        b"1e999",
        b"",
    ]
    forms = [form if isinstance(form, bytes) else form.encode() for form in SAVED_AS.values()]
    for _ in range(400):
        content = forms[rng.integers(len(forms))]
        for _ in range(rng.integers(1, 6)):
            at = rng.integers(len(content) + 1)
            content = (
                content[:at]
                + pieces[rng.integers(len(pieces))]
                + content[at + rng.choice([0, 1, 5, 200]) :]
            )
        with warnings.catch_warnings(action="ignore", category=bj.DataWarning):
            try:
                tables += isinstance(read(content), pd.DataFrame)
            except bj.DataError:
                continue
    assert 100 < tables < 400


VISITS = "id,arm,y,t\nP01,drug,1.5,2023-01-10\nP01,drug,2.5,2023-01-24\nP02,none,3.5,2023-01-10\n"


@pytest.mark.parametrize("last", ["P02,none,,2023-01-24", "P03,other,,2023-02-01", "P03,,,"])
def test_a_last_row_with_no_number_is_data(read, last):
    assert len(read(VISITS + last)) == 4
    with pytest.warns(bj.DataWarning, match="Skipped 1 line of notes"):
        assert len(read(f"{VISITS}{last}\nSource,the registry,,")) == 4


@pytest.mark.parametrize("header", [None, True])
@pytest.mark.parametrize("first", ["P00,drug,<5,2023-01-01", "P00,other,ND,2023-01-01"])
def test_text_among_the_first_numbers_hides_no_header(read, first, header):
    frame = read(VISITS.replace("t\n", f"t\n{first}\n"), header=header)
    assert list(frame) == ["id", "arm", "y", "t"]
    assert frame["id"].tolist() == ["P00", "P01", "P01", "P02"]
    assert len(read(VISITS.replace("id,arm,y,t", first))) == 4


def test_options_for_the_header_win(read):
    content = "id,y\nAnn,low\nBob,2\nCy,3\nDi,4\n"
    assert read(content, header=True)["id"].tolist() == ["Ann", "Bob", "Cy", "Di"]
    assert read(content, header=False)["V1"].tolist() == ["id", "Ann", "Bob", "Cy", "Di"]
    assert read(content, skip=1, header=False)["V1"].tolist() == ["Ann", "Bob", "Cy", "Di"]
    assert list(read('Trial,"7\n' + content, skip=1)) == ["id", "y"]
    assert list(read("1,2\n3,4\n5,6\n", header=True)) == ["1", "2"]


@pytest.mark.parametrize(
    "spelling",
    ["%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d%b%Y:%H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f"],
)
def test_moments(read, spelling):
    seconds = np.random.default_rng(0).integers(0, 10**8, 300)
    moments = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 43_200, *seconds], "s")
    content = pd.DataFrame({"y": 2.5, "t": moments.strftime(spelling)}).to_csv(index=False)
    assert read(content)["t"].tolist() == list(moments)


def test_compact_dates_warn_and_can_be_read(read):
    content = "id,t,y\n1,20230131,1.5\n1,20230201,2.5\n1,.,3.5\n"
    with pytest.warns(bj.DataWarning, match=r"20230131 that look like dates.*--dates t=%Y%m%d"):
        read(content)
    assert read(content, dates={"t": "%Y%m%d"})["t"].diff()[1] == pd.Timedelta(days=1)
    assert read(content, ids=["t"]).attrs["notes"] == ["In 't', '.' was read as missing."]
    assert read("t,y\n1022023,1\n", dates={"t": "%d%m%Y"})["t"][0] == pd.Timestamp("2023-02-01")
    with pytest.raises(bj.DataError, match="'20230131' is not a date of the form %d%m%Y"):
        read(content, dates={"t": "%d%m%Y"})


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("21,0,<LOD\n21,1,3.5\n22,0,4.5\n22,1,2.5\n", "was taken as the header"),
        ("rat,0,7,14\nr1,10,20,30\nr2,11,22,33\nr3,12,24,36\n", "could be a header of times"),
        ("id,y\n1,2\n2,4\nMean,3\n", "Line 4 starts with 'Mean'"),
        (f"id,born\n1,25/01/{(pd.Timestamp.now().year + 20) % 100}\n", "in the future"),
    ],
)
def test_what_could_be_misread_is_pointed_out(read, content, said):
    with pytest.warns(bj.DataWarning, match=said):
        read(content)


def test_text_has_no_codes_to_keep(read):
    with pytest.warns(bj.DataWarning, match="keep_codes does nothing"):
        read(CSV, keep_codes=["arm"])
