import bz2
import csv
import gzip
import io
import lzma
import pickle
import shutil
import struct
import tarfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pytest

from ivtools.errors import IVWarning
from ivtools.files import cells, delimited, read_table

FILES = Path(__file__).parent / "files"
CLEAN = pd.DataFrame(
    {
        "région": ["NA", "Zürich", "EU", "NA"],
        "log wage": [5.25, -0.5, np.nan, 1234.5],
        "years": [12, 16, 9, 20],
    }
)
CSV = "région,log wage,years\nNA,5.25,12\nZürich,-0.5,16\nEU,,9\nNA,1234.5,20\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def same(frame, expected=CLEAN):
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("category"), object))
    pd.testing.assert_frame_equal(frame, expected, check_dtype=False, check_exact=True)
    assert [kind.kind in "iuf" for kind in frame.dtypes] == [
        k.kind in "iuf" for k in expected.dtypes
    ]


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def tarred(member):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        entry = tarfile.TarInfo("study/data")
        entry.size = len(member)
        archive.addfile(entry, io.BytesIO(member))
    return content.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda content: pyarrow.compress(content, "zstd", asbytes=True),
    "lz4": lambda content: pyarrow.compress(content, "lz4", asbytes=True),
    "zip": lambda content: zipped({"a/data": content, "__MACOSX/._data": "", "README.txt": "Hi"}),
    "tgz": tarred,
}
FORMS = {
    "clean": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CSV.encode()),
    "windows lines": CSV.replace("\n", "\r\n"),
    "mac lines": CSV.replace("\n", "\r"),
    "split accents": CSV.replace("é", "e\u0301").replace("ü", "u\u0308"),
    "tabs": CSV.replace(",", "\t"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "thousands commas": CSV.replace("1234.5", '"$1,234.50"'),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Wages\nSource: census, 1980\n\n" + CSV,
    "padded title": "Wages, 1980;;\n;;\n" + GERMAN,
    "comments": "# one, two, three\n" + CSV,
    "empty rows": CSV.replace("\n", "\n,,\n\n"),
    "padding": CSV.replace(",", " , "),
    "padded quotes": CSV.replace("Zürich,", ' "Zürich" ,'),
    "trailing separators": CSV.replace("\n", ",\n"),
    "minus sign": CSV.replace("-", "\u2212"),
    **{f"missing as {gap}": CSV.replace(",,", f",{gap},") for gap in (".", ".a", "NaN", "#N/A")},
}


@pytest.mark.parametrize("form", FORMS)
def test_a_text_file_reads_as_the_clean_one(read, form):
    same(read(FORMS[form]))


def test_numbers_keep_every_digit(read):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(25_000, 2)) ** 9, columns=["a", "b"])
    same(read(frame.to_csv(index=False)), frame)


def test_a_code_page_is_not_guessed_silently(read):
    with pytest.warns(IVWarning, match="encoding='cp1252'"):
        same(read(CSV.encode("cp1252")))
    assert read("a,b\nŁódź,1\n".encode("cp1250"), encoding="cp1250").a[0] == "Łódź"


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("x;z\n1.234;1\n987;0\n", "'1.234' in row 2.*decimal=", {"decimal": ","}, [1234, 987]),
        ("x;z\n1,234;1\n987;0\n", "'1,234' in row 2.*decimal=", {"decimal": ","}, [1.234, 987]),
        ('x,z\n"1,234",1\n9,0\n', "'1,234' in row 2.*decimal=", {"decimal": "."}, [1234, 9]),
        ("x,z\n1,1\n\nno,0\n3,1", "'x' has 'no' in row 4", {"missing": "no"}, [1, np.nan, 3]),
        ("x,z\n1,1\n2,a\n3,1\n", "'z' has 'a' in row 3.*columns=", {"columns": "x"}, [1, 2, 3]),
        ("x,z\n1,1\n2,0\n3+,1\n", "categorical=", {"categorical": "x"}, ["1", "2", "3+"]),
        ("x,z\n5%,1\n7%,0\n", "'5%' in row 2", {"categorical": "x"}, ["5%", "7%"]),
        ("g,x\na,1\nb,2\nTotal,3\nNote,\n", "Row 4.*footer=2", {"footer": 2}, [1, 2]),
        ("g,x\na,1\nTotal,3\n", "footer=0", {"footer": 0}, [1, 3]),
        ("x,z\n1,2\n3,4\nSource: us\n", "Row 4 has 1 field.*footer=", {"footer": 1}, [1, 3]),
        ("x,1990,1991\n7,1,2\n", "header=1", {"header": 1}, [7]),
        ("a,b\nx,z\n1,2\n3,4\n", "'x' in row 2.*header=", {"header": 2}, [1, 3]),
        ("x,z,z\n1,2,3\n", "Two columns are called 'z'", {"columns": ["x"]}, [1]),
    ],
)
def test_a_doubt_is_named_with_the_option_that_settles_it(
    read, content, message, options, expected
):
    with pytest.raises(ValueError, match=message):
        read(content)
    same(read(content, **options)[["x"]], pd.DataFrame({"x": expected}))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        ("x,z\n", {}, "no rows"),
        ("1,2\n3,4\n", {}, "column names"),
        ("x,z\n1,2\n3,4,5\n", {}, "Row 3 has 3 field"),
        ('x,z\n1,"a\n2,b\n', {}, "Row 2 has a quotation mark"),
        ("x;z\n1,5;1\n2,5;1\n3.5;0\n", {}, "'3.5' in row 4"),
        ("x;z\n" + "".join(f"{k}.125;1\n" for k in range(1, 9)) + "3,5;0\n", {}, "decimal="),
        ("x,z\n1.5,1\n2.5,1\n" + "refused,0\n" * 9, {}, "'refused' in row 4"),
        ("x,z\n$1,1\n€2,0\n", {}, "not a plain number"),
        *[(f"x,z\n{x},1\n", {}, "not a plain number") for x in ("USD 9.50", "7.5kg", "１２")],
        (CSV.encode() + b"Z\xfcrich,1,1\n", {}, "Row 6 is not UTF-8"),
        ("<html><table>", {}, "not a CSV"),
        (CSV, {"columns": ["yaers"]}, "Did you mean 'years'"),
        (CSV, {"numeric": "région"}, "'Zürich' in row 3"),
        (CSV, {"encoding": "klingon"}, "Unknown encoding"),
        (CSV, {"header": 0}, "counted from 1"),
        (CSV, {"name": "data.pkl"}, "not read"),
        *[(CSV, {"name": f"data.{end}"}, "damaged") for end in ("dta", "parquet", "rds")],
        (b"PK\x03\x04 cut short", {"name": "data.xlsx"}, "damaged"),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_an_absent_file_is_a_value_error(tmp_path):
    with pytest.raises(ValueError, match="Cannot open .*absent.csv"):
        read_table(tmp_path / "absent.csv")


def test_doubtful_labels_are_kept_with_a_warning(read):
    content = CSV.replace(",,", ",NA,")
    with pytest.warns(IVWarning, match="'région' has 'NA' in row 2"):
        same(read(content))
    same(read(content, categorical="région"))
    assert read(content, missing="NA")["région"].count() == 2


@pytest.mark.parametrize("sep", [",", ", "])
def test_na_among_labels_warns_whichever_columns_are_read(read, sep):
    content = "y,court,fine\n1,North,5\n2,NA,NA\n3,South,7\n".replace(",", sep)
    with pytest.warns(IVWarning, match="'court' has 'NA' in row 3"):
        read(content, columns=["y", "court"])


@pytest.mark.parametrize(
    "twin",
    [
        "<span class='x'>Rio</span>", "Rio<br/>", "<i>Rio</i>", "Rio&amp;nbsp;", "**Rio**", "RIO",
        "Rio_x000D_", "[b]Rio[/b]", "\\emph{Rio}", "[Rio](rio.html)", "Rio<!-- old -->", "R.io",
    ],
)  # fmt: skip
def test_markup_does_not_split_a_label_silently(read, twin):
    with pytest.warns(IVWarning, match="in row 4, and 'Rio' above"):
        read(f"g,x\nRio,1\nLima,2\n{twin},3\n", columns="g")


@pytest.mark.parametrize("twin", ["são paulo", "Sao Paulo", "São-Paulo.", "<b>São&nbsp;Paulo</b>"])
@pytest.mark.parametrize("kind", ["csv", "str", "category"])
def test_a_label_typed_in_two_ways_gets_a_warning(read, twin, kind):
    frame = pd.DataFrame({"g": ["São Paulo", "Rio", twin], "x": [1, 2, 3]})
    content = frame.to_csv() if kind == "csv" else frame.astype({"g": kind}).to_parquet()
    with pytest.warns(IVWarning, match=f"'{twin}' in row [34], and 'São Paulo' above"):
        assert read(content).g.nunique() == 3
    assert read(content, categorical="g").g.nunique() == 3


def test_labels_that_only_look_alike_are_left_alone(read):
    labels = ["A+", "A-", "A", "2020-1-12", "2020-11-2", "<5 km", ">5 km", "?", "!"]
    assert read("g,x\n" + "".join(f"{label},1\n" for label in labels)).g.tolist() == labels


def test_invisible_differences_do_not_split_a_label(read):
    labels = ["New York", "New  York ", "New\u00a0York", "New York\u200b", '"New\nYork"']
    assert set(read("g,x\n" + "".join(f"{label},1\n" for label in labels)).g) == {"New York"}


def test_dates_in_two_forms_get_a_warning(read):
    with pytest.warns(IVWarning, match="'31/01/2024' in row 3.*'2024-01-31'"):
        read("day,x\n2024-01-31,1\n31/01/2024,2\n")


def test_codes_are_not_merged_silently(read):
    with pytest.warns(IVWarning, match="'011' in row 3.*categorical="):
        read("g,x\n11,1\n011,2\n")
    assert read("g,x\n11,1\n011,2\n", categorical="g").g.nunique() == 2


@pytest.mark.parametrize(("sep", "corner"), [(",", '"",'), (" ", ""), ("\t", "")])
def test_r_marks_missing_labels_by_not_quoting_them(read, sep, corner):
    content = '"g","x"\n"1","NA",1.5\n"2",NA,2\n"3","EU",3\n'.replace(",", sep)
    expected = pd.DataFrame({"g": ["NA", np.nan, "EU"], "x": [1.5, 2, 3]})
    same(read(corner + content)[["g", "x"]], expected)


def test_identifiers_truth_values_and_missing_codes(read):
    frame = read(
        "id,d,x\n9007199254740993,TRUE,-99.0\n9007199254740992,false,1\n,,2\n", missing=[-99]
    )
    assert frame.id.nunique() == 2
    np.testing.assert_array_equal(frame[["d", "x"]], [[1, np.nan], [0, 1], [np.nan, 2]])


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "feather", "dta", "rds", "rda"])
def test_each_format_reads_as_the_clean_file_however_it_is_packed(tmp_path, read, suffix):
    path = tmp_path / f"data.{suffix}"
    clean = CLEAN.rename(columns={"log wage": "wage"})
    {
        "csv": lambda: clean.to_csv(path, index=False),
        "feather": lambda: clean.to_feather(path),
        "xlsx": lambda: clean.to_excel(path, index=False, startrow=2, startcol=1),
        "parquet": lambda: clean.set_index("région").to_parquet(path),
        "dta": lambda: clean.to_stata(path, write_index=False, version=118),
        "rds": lambda: shutil.copy(FILES / "clean.rds", path),
        "rda": lambda: shutil.copy(FILES / "clean.rda", path),
    }[suffix]()
    same(read_table(path), clean)
    same(read_table(path, columns=["years", "région"]), clean[["years", "région"]])
    for ending, pack in PACKERS.items():
        same(read(pack(path.read_bytes()), f"{path.name}.{ending}"), clean)
    same(read(path.read_bytes(), "renamed.txt"), clean)


def test_an_opendocument_sheet(read):
    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p>'
        return "<table:table-cell" + (
            ">" if pd.isna(value) else f' office:value-type="float" office:value="{value}">'
        )

    rows = [
        "".join(f"{cell(value)}</table:table-cell>" for value in row)
        for row in [CLEAN.columns, *CLEAN.to_numpy()]
    ]
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(content := io.BytesIO(), "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        file.writestr("content.xml", f'<table:table table:name="men">{body}</table:table>')
    same(read(content.getvalue(), "data.ods"))


def test_a_worksheet_as_people_lay_it_out(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    rows = [["Wages"], ["g", "x"], ["a", 1.234], [None, "2,5", None, "ask"], ["b", "#DIV/0!"]]
    sheet = book.create_sheet("men")
    for row in [*rows, ["b", 7]]:
        sheet.append(row)
    sheet.merge_cells("A3:A4")
    book.save(path := tmp_path / "data.xlsx")
    with pytest.raises(ValueError, match="'2,5' in row 4.*decimal=','"):
        read_table(path)
    expected = pd.DataFrame({"g": list("aabb"), "x": [1.234, 2.5, np.nan, 7]})
    same(read_table(path, decimal=",")[["g", "x"]], expected)

    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ValueError, match="several sheets.*sheet="):
        read_table(path)
    same(read_table(path, sheet="men", decimal=",", columns=["g", "x"]), expected)


def test_stata_labels_never_make_dummies_silently(tmp_path):
    labels = {
        "partly": {0: "none"},
        "treated": {0: "no", 1: "yes"},
        "school": {8: "primary", 12: "secondary", 99: "refused"},
        "state": {1: "NA", 2: "other", 3: "other"},
        "encoded": {1: "1930", 2: "1935", 3: "1939"},
    }
    codes = [[0, 12, 16], [0, 1, 1], [8, 12, 99], [1, 2, 3], [1, 2, 3]]
    frame = pd.DataFrame(dict(zip(labels, codes, strict=True)))
    frame.to_stata(path := tmp_path / "data.dta", write_index=False, value_labels=labels)
    with pytest.warns(IVWarning, match=r"\['school', 'state', 'encoded'\].*numeric="):
        default = read_table(path)
    same(default[["partly", "treated"]], frame[["partly", "treated"]])
    assert default.state.tolist() == ["NA", "other (2)", "other (3)"]
    told = read_table(path, numeric=["school", "encoded"], categorical="state", missing="refused")
    np.testing.assert_array_equal(told.school, [8, 12, np.nan])
    assert told.encoded.tolist() == [1930, 1935, 1939]


def test_stata_extended_missing_values_are_missing(read, tmp_path):
    path = tmp_path / "data.dta"
    frame = pd.DataFrame({"x": [1.5, 777.0], "k": np.array([3, 77_777], "int32")})
    frame.to_stata(path, write_index=False)
    content = path.read_bytes()
    content = content.replace(struct.pack("<d", 777), struct.pack("<Q", 0x7FE0010000000000))  # .a
    content = content.replace(struct.pack("<i", 77_777), struct.pack("<i", 2_147_483_647))  # .z
    np.testing.assert_array_equal(read(content, "data.dta"), [[1.5, 3], [np.nan, np.nan]])


def test_an_rda_file_with_two_frames_asks_which():
    with pytest.raises(ValueError, match="several data frames.*sheet="):
        read_table(FILES / "two_frames.rda")
    assert read_table(FILES / "two_frames.rda", sheet="clean").wage[0] == 5.25


def test_an_archive_with_two_data_files_asks_which(read):
    content = zipped({"men.csv": "x\n1\n", "women.csv": "x\n2\n"})
    with pytest.raises(ValueError, match="several archived files.*sheet="):
        read(content, "data.zip")
    assert read(content, "data.zip", sheet="women.csv").x[0] == 2


@pytest.mark.parametrize("ending", PACKERS)
def test_a_compressed_file_that_is_cut_short_is_damaged(read, ending):
    content = PACKERS[ending](pd.DataFrame({"x": range(20_000)}).to_csv().encode())
    with pytest.raises(ValueError, match="damaged"):
        read(content[: len(content) // 2], f"data.csv.{ending}")


@pytest.mark.parametrize(
    ("content", "name", "named"),
    [
        (pickle.dumps(CLEAN), "data", "pickle"),
        (gzip.compress(b"x,y\n1,2"), "data.json.gz", "JSON"),
        ('[{"x": 1, "y": 2},\n{"x": 3, "y": 4}]', "data.txt", "JSON"),
        (b"\x89HDF\r\n", "data.bin", "HDF5"),
        (zipped({"x.npy": "1"}), "data.npz", "NumPy"),
        (b"\xff\x01", "data.fst", ".fst"),
        (np.random.default_rng(0).bytes(3000), "data.xyz", "not text"),
        (np.arange(500).tobytes(), "data.xyz", "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named_as_unsupported(read, content, name, named):
    with pytest.raises(ValueError, match=f"unsupported: .*{named}"):
        read(content, name)


MERGED = pd.DataFrame({"x": [1, 2, 3], "g": ["a", "a", "b"]})


def test_merged_cells_in_an_open_document_workbook(read):
    def cell(value, span=""):
        kind = "string" if isinstance(value, str) else f'float" office:value="{value}'
        start = f'<table:table-cell {span} office:value-type="{kind}">'
        return f"{start}<text:p>{value}</text:p></table:table-cell>"

    rows = [
        cell("x") + cell("g"),
        cell(1) + cell("a", 'table:number-rows-spanned="2"'),
        cell(2) + "<table:covered-table-cell/>",
        cell(3) + cell("b"),
    ]
    margin = '<table:table-cell table:number-columns-repeated="2"/>'
    table = f'<table:table-row table:number-rows-repeated="3">{margin}</table:table-row>'
    table += "".join(f"<table:table-row>{margin}{row}</table:table-row>" for row in rows)
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    members = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest/>",
        "content.xml": f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="notes"></table:table><table:table table:name="men">{table}'
        "</table:table></office:spreadsheet></office:body></office:document-content>",
    }
    same(read(zipped(members), "data.ods"), MERGED)


def test_merged_cells_in_a_binary_workbook(read):
    def record(kind, content=b""):
        start = [kind] if kind < 128 else [kind % 128 + 128, kind // 128]
        return bytes([*start, len(content)]) + content

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    sheet = record(129) + record(148, struct.pack("<4I", 0, 3, 0, 1)) + record(145)
    for number, row in enumerate([["x", "g"], [1, "a"], [2], [3, "b"]]):
        sheet += record(0, struct.pack("<I13x", number))
        for place, x in enumerate(row):
            kind, value = (6, wide(x)) if isinstance(x, str) else (5, struct.pack("<d", x))
            sheet += record(kind, struct.pack("<I4x", place) + value)
    sheet += record(146) + record(176, struct.pack("<4I", 1, 2, 1, 1)) + record(130)
    book = record(131) + record(156, bytes(8) + wide("rId1") + wide("men")) + record(144)
    link = '<Relationships><Relationship Id="rId1" Type="{}" Target="{}"/></Relationships>'
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    members = {
        "[Content_Types].xml": "<Types/>",
        "_rels/.rels": link.format(f"{kinds}/officeDocument", "xl/workbook.bin"),
        "xl/workbook.bin": book + record(157, bytes(26)) + record(132),
        "xl/_rels/workbook.bin.rels": link.format(f"{kinds}/worksheet", "worksheets/sheet1.bin"),
        "xl/worksheets/sheet1.bin": sheet,
    }
    same(read(zipped(members), "data.xlsb"), MERGED)


def test_section_numbers_stay_distinct(read):
    content = "code,x\n1.1,1\n1.2,2\n1.10,3\n"
    with pytest.warns(IVWarning, match="'1.10' in row 4, and '1.1' above.*kept apart"):
        assert read(content).code.tolist() == ["1.1", "1.2", "1.10"]
    assert read(content, numeric="code").code.tolist() == [1.1, 1.2, 1.1]
    with pytest.warns(IVWarning, match="read as equal"):
        assert read(content + "2.05,4\n").code.tolist() == [1.1, 1.2, 1.1, 2.05]
    with pytest.warns(IVWarning, match="'250.00' in row 3, and '250.0' above.*read as equal"):
        assert read("diagnosis,x\n250.0,1\n250.00,2\n").diagnosis.nunique() == 1
    assert read("d,x\n1,1.10\n1.0,1.25\n").to_numpy().tolist() == [[1, 1.1], [1, 1.25]]


@pytest.mark.parametrize("digits", [17, 19, 30])
@pytest.mark.parametrize(("end", "last"), [("", "7"), ("", ""), ("", "-99"), (".0", "NA")])
def test_long_identifiers_stay_distinct(read, digits, end, last):
    rows = [f"{10 ** (digits - 1) + k}{end}" for k in range(4)] + [last]
    frame = read("id,x\n" + "".join(f"{row},1\n" for row in rows), missing=-99)
    assert frame.id[:4].nunique() == 4


def random_file(rng):
    """Mostly regular text, with a few of the cells and rows that need care."""
    kinds = [
        ["1", "20", "-3", "0"], ["1.5", "2.25", "-0.125", "1e3"], ["1,5", "2,25"], ["1.234", "987"],
        ["a", "b c", "NA"], ['"a"', '"b,c;"', "NA"], ["TRUE", "FALSE"],
    ]  # fmt: skip
    odd = [
        "", " ", ".", "NA", '"NA"', "nan", "inf", "0x1F", "+4", " 7", "020", "1.50", "1.", ".5",
        "1e", "1,234", "1.234", "9007199254740993", '"a\nb"', '"a""b"', 'a"b', '"a" ', '"a', "é",
        "Total", "-99", "1-2", "-", "\ufeff1", "\n", "\r", "1e999",
    ]  # fmt: skip
    sep = rng.choice(list(",,;\t "))
    columns = [kinds[k] for k in rng.integers(len(kinds), size=rng.integers(1, 4))]
    rows = [[rng.choice(kind) for kind in columns] for _ in range(rng.choice([3, 8, 8, 120]))]
    for cell in rng.choice(odd, rng.integers(3)):
        rows[rng.integers(len(rows))][rng.integers(len(columns))] = cell
    quote = rng.choice(["", '"'])
    names = [f"{quote}{name}{quote}" for name in "xyz"[: len(columns)]]
    title = rng.choice(["", "", "Étude\n\n"])
    text = title + "\n".join(map(sep.join, [names, *rows])) + rng.choice(["", "\n", "\n\n"])
    return text.replace("\n", rng.choice(["\n", "\r\n"]))


def test_cells_are_split_as_the_csv_module_splits_them():
    rng = np.random.default_rng(0)
    pieces = ["a", "1", "é", ",", ",", "\n", '"', '"b,c"', '"d\ne"', '"f""g"', '""', ', "h"']
    refused = 0
    for _ in range(1000):
        text = "x\n" + "".join(rng.choice(pieces, rng.integers(1, 9))) + ",z"
        try:
            expected = list(csv.reader(io.StringIO(text), strict=True, skipinitialspace=True))
        except csv.Error:
            refused += 1
            with pytest.raises(ValueError, match="quotation mark"):
                delimited._split(text, ",", [2], False)
        else:
            rows = delimited._split(text, ",", [2], False)
            assert rows.listed(slice(None)) == [row or ["", ""] for row in expected]
    assert 100 < refused < 900


def test_arrow_parses_numbers_as_the_patterns_do(read, monkeypatch):
    def outcome(content, options):
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            try:
                frame = read(content, **options)
            except ValueError as error:
                return str(error)
        return frame.to_csv(), str(frame.dtypes), [str(each.message) for each in heard]

    rng = np.random.default_rng(0)
    settings = [{}, {}, {"decimal": ","}, {"footer": 1}, {"missing": [-99, "a"]}, {"columns": "x"}]
    cases = [(random_file(rng), rng.choice(settings)) for _ in range(200)]
    quick = [outcome(*case) for case in cases]
    assert sum(isinstance(each, tuple) for each in quick) > len(cases) / 3
    parse = cells.Column._parse
    monkeypatch.setattr(cells.Column, "_parse", lambda x: parse(x) and setattr(x, "mark", None))
    for case, found in zip(cases, quick, strict=True):
        assert found == outcome(*case), case


@pytest.mark.parametrize(
    ("last", "outcome"), [("1.10", "kept apart"), ("01.2", "leading zero"), ("NA", None)]
)
def test_the_last_row_of_a_long_column_is_checked_too(read, last, outcome):
    content = "code,x\n" + "1.1,1\n1.2,2\n" * 6000 + f"{last},3\n"
    if outcome:
        with pytest.warns(IVWarning, match=f"in row 12002.*{outcome}"):
            read(content)
    else:
        np.testing.assert_array_equal(read(content).tail(3), [[1.1, 1], [1.2, 2], [np.nan, 3]])


def test_the_frame_can_be_edited_in_place(read):
    frame = read(CSV)
    frame.iloc[0] = ["EU", 1.0, 2]
    assert frame.iloc[0].tolist() == ["EU", 1.0, 2]


@pytest.mark.parametrize("one, other", [("1E5", "10E4"), ("0e1", "0e2"), ("1,1", "1,10")])
def test_other_spellings_of_one_number_are_not_merged_in_silence(tmp_path, one, other):
    path = tmp_path / "data.csv"
    path.write_text(f"code;y\n{one};1\n{other};2\n{one};3\n")
    with pytest.warns(IVWarning, match=r"read as equal.*categorical=\['code'\]"):
        read_table(path)
    assert read_table(path, categorical=["code"]).code.tolist() == [one, other, one]
