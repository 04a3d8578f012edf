"""However a table was saved or typed, it gives the clean file's result or a clear refusal."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from xarray.testing import assert_identical

import mslt_xr as mx
from mslt_xr.inputs.sheets import file_formats
from tests.inputs.samples import RATES, counts, frame, rates, refused, with_column

HEADER, BODY = RATES.split("\n", 1)


def test_clean_file():
    result = rates()
    assert result.name == "rate"
    assert result.dims == ("region", "age", "origin", "destination")
    assert result.attrs == {"long_name": "transition rate", "units": "1/year"}
    assert result.region.values.tolist() == ["NA", "Île"]
    assert result.age.values.tolist() == [60, 65]
    assert result.age_end.values.tolist() == [65, np.inf]
    assert result.destination.values.tolist() == ["well", "ill", "dead"]
    assert result.sel(region="NA", age=65).values.tolist() == [[0, 0.021, 0.022], [0, 0, 1.023]]


TYPED = {
    "tabs": RATES.replace(",", "\t"),
    "bars": RATES.replace(",", "|"),
    "aligned with spaces": RATES.replace(",", "   "),
    "semicolons and decimal commas": RATES.replace(",", ";").replace(".", ","),
    "quoted decimal commas": frame().to_csv(index=False, decimal=","),
    "everything quoted": frame().to_csv(index=False, quoting=1),
    "Windows line ends": RATES.replace("\n", "\r\n"),
    "Mac line ends": RATES.replace("\n", "\r"),
    "no last line end": RATES.strip(),
    "titles": "Table 1. Rates by age, origin and region\nAge,all\n\n" + RATES,
    "Excel's hint": "sep=;\n" + RATES.replace(",", ";"),
    "blank rows": RATES.replace("\nÎle", "\n\n,,,,\nÎle"),
    "comments": RATES.replace("\nÎle", "\n# the islands\nÎle"),
    "footnotes": RATES + "\nSource: invented, 2020\n* provisional\nAll figures are made up.,,,,\n",
    "trailing delimiters": RATES.replace("\n", ",,\n"),
    "R's write.csv": frame().set_axis(range(1, 13)).to_csv(quoting=2),
    "R's write.table": frame().set_axis(range(1, 13)).to_csv(sep=" ", index_label=False),
    "R's row numbers read back": frame().set_axis(range(1, 13)).to_csv(index_label="X"),
    "upper-case headers": HEADER.upper() + "\n" + BODY,
    "mixed-case states": RATES.replace("NA,65+,well,ill", "NA,65+,Well,ILL"),
    "stray spaces": RATES.replace(",", " ,\u00a0"),
    "synonyms": "Region,Age group,From,To,mx\n" + BODY,
    "other age labels": RATES.replace("60-64", "60\u201364").replace("65+", "65 and over"),
    "exponents": RATES.replace("0.011", "1.1E-02"),
    "a standard error": with_column("Std. Error", np.linspace(0.1, 0.2, 12)),
    "a note": with_column("note", ["revised", "", "two\nlines"] * 4),
    "columns in another order": frame().iloc[:, ::-1].to_csv(index=False),
}


@pytest.mark.parametrize("form", TYPED)
def test_typed_forms(form):
    assert_identical(rates(TYPED[form]), rates())


def write_workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame([["About these figures"]]).to_excel(book, sheet_name="About", header=False)
        frame().to_excel(book, sheet_name="Rates", startrow=3, startcol=1, index=False)
        book.sheets["Rates"]["A1"] = "Rates by region"
        book.sheets["Rates"]["A19"] = "Source: invented"
        book.sheets["Rates"]["F5"] = "0,011"


SAVED = {
    "plain.csv": lambda path: path.write_bytes(RATES.encode()),
    "marked.csv": lambda path: path.write_bytes(RATES.encode("utf-8-sig")),
    "utf16.txt": lambda path: path.write_bytes(RATES.replace(",", "\t").encode("utf-16")),
    "unmarked16.csv": lambda path: path.write_bytes(RATES.encode("utf-16-be")),
    "utf32.csv": lambda path: path.write_bytes(RATES.encode("utf-32")),
    "zipped.tsv.gz": lambda path: frame().to_csv(path, sep="\t", index=False),
    "book.xlsx": write_workbook,
    "stata.dta": lambda path: frame().astype({"origin": "category"}).to_stata(path, version=118),
    "old.dta": lambda path: frame().to_stata(path, version=114),
    "table.parquet": lambda path: frame().set_index(["region", "age"]).to_parquet(path),
    "array.nc": lambda path: rates().to_netcdf(path),
}


@pytest.mark.parametrize("name", SAVED)
def test_saved_forms_from_a_path_and_a_buffer(name, tmp_path):
    SAVED[name](path := tmp_path / name)
    assert_identical(mx.read_rates(path), rates())
    assert_identical(mx.read_rates(io.BytesIO(path.read_bytes())), rates())


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table,
        lambda table: table.astype(str),
        lambda table: table.astype(object),
        lambda table: table.astype("category"),
        lambda table: table.convert_dtypes(),
        lambda table: table.set_index(["region", "age"]),
        lambda table: table.assign(
            age=pd.cut(table.age.str[:2].astype(int), [60, 65, np.inf], right=False)
        ),
        lambda table: rates().to_dataframe(),
    ],
)
def test_data_frames(change):
    table = change(frame())
    before = table.copy()
    assert_identical(mx.read_rates(table), rates())
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(("page", "region"), [("cp1252", "Île"), ("cp1251", "Московская область")])
def test_a_code_page_is_guessed_aloud(page, region):
    text = RATES.replace("Île", region)
    with pytest.warns(UserWarning, match=f"read as {page}"):
        assert_identical(mx.read_rates(io.BytesIO(text.encode(page))), rates(text))
    assert_identical(mx.read_rates(io.BytesIO(text.encode(page)), encoding=page), rates(text))


def exposures(*cells, delimiter=";", **options):
    rows = [["age", "origin", "destination", "events", "exposure"]]
    rows += [[str(age), "a", "b", "1", f'"{cell}"'] for age, cell in enumerate(cells)]
    return counts("\n".join(map(delimiter.join, rows)), **options).exposure.values.ravel().tolist()


@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (["1,234", "2,345.5"], ",", [1234, 2345.5]),
        (["1,234", "1,234,567"], "\t", [1234, 1234567]),
        (["1.234", "2.345,5"], ";", [1234, 2345.5]),
        (["1,234", "0,5"], ";", [1.234, 0.5]),
        (["1 234,5", "12\u202f345"], ";", [1234.5, 12345]),
        (["1'234.5"], ";", [1234.5]),
        (["1.234", "12", "1.500"], ",", [1.234, 12, 1.5]),
        (["1,234", "12", "1,500"], ",", [1234, 12, 1500]),
        (["1.234", "12", "1.500"], ";", [1234, 12, 1500]),
    ],
)
def test_separators(cells, delimiter, expected):
    assert exposures(*cells, delimiter=delimiter) == expected


@pytest.mark.parametrize(("cell", "delimiter"), [("1,234", ","), ("1.234", ";"), ("1.234", "\t")])
def test_an_ambiguous_number_needs_the_decimal_mark(cell, delimiter):
    with refused(f"line 3: '{cell}'.*decimal="):
        exposures("12", cell, delimiter=delimiter)
    assert exposures(cell, delimiter=delimiter, decimal=cell[1]) == [1.234]
    assert exposures(cell, delimiter=delimiter, decimal=".,".replace(cell[1], "")) == [1234]


@pytest.mark.parametrize("cell", ["12,34.5", "1 23", "1_000", "12\u00b2", "#DIV/0!", "TRUE", "<5"])
def test_what_is_no_number(cell):
    with refused("line 2: .* is not a number"):
        exposures(cell)


def test_mixed_decimal_marks():
    with refused("line 4: '1,023'.*Write all alike"):
        rates("age;from;to;rate\n0;a;b;0.1\n1;a;b;0.2\n2;a;b;1,023")


def test_percent_signs():
    assert rates("age,from,to,rate\n0,a,b,12.5%\n1,a,b,0").values[:, 0, 1].tolist() == [0.125, 0]
    with refused("line 3: '3'.*percentages"):
        rates("age,from,to,rate\n0,a,b,12.5%\n1,a,b,3")


def test_lines_count_titles_blanks_and_quoted_breaks(tmp_path):
    (path := tmp_path / "r.csv").write_text(
        'Title\n\nage,from,to,mx,note\n0,a,b,0.1,"two\nlines"\n\n1,a,b,-0.2,\n'
    )
    with refused(r"^r.csv, line 7: '-0.2' in the column 'mx'.*negative"):
        mx.read_rates(path)


def test_a_long_file_keeps_its_lines():
    rows = [f"{draw},{age},a,b,0.1" for draw in range(300) for age in range(100)]
    rows[-2] += "x"
    with refused("line 30000: '0.1x'"):
        rates("\n".join(["draw,age,from,to,rate", *rows]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (RATES.replace("0.012", "0,012"), "line 3: there are more cells"),
        (RATES.replace("0.012", '"0.012'), "line 3: a quote is never closed"),
        (RATES + "Total,,,,1.4\n", "line 14: this is a row of totals"),
        (RATES[:-7], "line 13: the rate is missing"),
        (RATES + "Île,70 and over\n", "line 14"),
        (RATES.replace(",rate", ",rate (crude)"), "no 'rate' column"),
        (RATES.replace("age,", "age,AGE,", 1), "both stand for 'age'"),
    ],
)
def test_broken_text(text, message):
    with refused(message):
        rates(text)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(RATES.encode())[:-20], "cut short"),
        (b"PAR1 and no more", "cannot be read as parquet"),
        (b"\x89HDF and no more", "cannot be read as netCDF"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not plain text"),
        (RATES.encode() + "Île,70,ill,dead,1".encode("cp1252"), "line 14: this is not utf-8"),
    ],
)
def test_broken_bytes(data, message):
    with refused(message):
        mx.read_rates(io.BytesIO(data))


def test_what_is_no_source(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("rates.csv", RATES)
    cases = {"Unpack": tmp_path / "a.zip", "Check the path": tmp_path / "no.csv", "StringIO": RATES}
    for message, source in (cases | {"Cannot read a list": []}).items():
        with refused(message):
            mx.read_rates(source)


def test_worksheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "two.xlsx") as book:
        frame().to_excel(book, sheet_name="2000", index=False)
        frame().to_excel(book, sheet_name="2010", index=False, startrow=2)
        book.sheets["2010"]["E5"] = "#DIV/0!"
    with refused("several sheets.*sheet="):
        mx.read_rates(path)
    with refused("Unknown sheet '1990'"):
        mx.read_rates(path, sheet="1990")
    with refused("sheet '2010', row 5: '#ERROR'"):
        mx.read_rates(path, sheet=1)
    assert_identical(mx.read_rates(path, sheet="2000"), rates())


def test_columns_renames_and_ignores():
    text = "Land,Alter,von,nach,Wert,mx\n" + BODY.replace("\n", ",9\n")
    names = dict(zip(["land", "Alter", "von", "nach", "Wert"], HEADER.split(","), strict=True))
    assert_identical(rates(text, columns=names | {"mx": None}), rates())
    with refused("no column 'origin'.*header comes first"):
        rates(text, columns={"origin": "von"})


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_counts_unpacked_bytes(pack, monkeypatch, tmp_path):
    monkeypatch.setattr(file_formats, "MAX_BYTES", 1000)
    (path := tmp_path / "big").write_bytes(pack(RATES.encode() + b"\n" * 1000))
    with refused("and the limit is"):
        mx.read_rates(path)
