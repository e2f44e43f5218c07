"""Reading an import's file, as people and spreadsheets save it."""

import gzip

import pytest

from dagu_common.errors import InvalidError
from dagu_worker.steps.sql.input_file import records
from dagu_worker.steps.sql.options import Import
from dagu_worker.steps.sql.table import Column, Kind, Table

COLUMNS = {"full_name": Kind.TEXT, "price": Kind.NUMBER, "day": Kind.DATE}
TABLE = Table("t", [Column(name, kind, False, False) for name, kind in COLUMNS.items()])
CLEAN = "full_name,price,day\nZoë,1234.5,2026-02-01\nAl,,2026-03-04\n"
JSONL = (
    '{"full_name":"Zoë","price":1234.5,"day":"2026-02-01"}\n'
    '{"day":"2026-03-04","price":null,"full_name":"Al"}\n'
)
GERMAN = "full_name;price;day\nZoë;1.234,5;01.02.2026\nAl;;4.3.2026\n"
EXPECTED = [
    {"full_name": "Zoë", "price": "1234.5", "day": "2026-02-01"},
    {"full_name": "Al", "price": None, "day": "2026-03-04"},
]
FORMS = {
    "clean": (CLEAN, {}),
    **{name: (CLEAN.encode(name), {}) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": (CLEAN.encode("cp1252"), {"encoding": "cp1252"}),
    **{f"ends {end!r}": (CLEAN.replace("\n", end), {}) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",,\n")},
    **{f"delimiter {mark!r}": (CLEAN.replace(",", mark), {}) for mark in (";", "\t", "|", ", ")},
    "own delimiter": (CLEAN.replace(",", "~"), {"delimiter": "~"}),
    "title": (f"Prices,,\nAs of today\n,,\n{CLEAN}", {}),
    "title and columns": (f"Prices,,\n{CLEAN}", {"columns": list(COLUMNS)}),
    "headings": (CLEAN.replace("full_name,price", '"Full Name ",PRICE'), {}),
    "other headings": (CLEAN.replace("full_name,price,day", "a,b,c"), {"columns": list(COLUMNS)}),
    "columns in another order": (CLEAN, {"columns": ["day", "price", "full_name"]}),
    "no header": (CLEAN.partition("\n")[2].replace(",", ";"), {"has_header": False}),
    "some columns": (CLEAN.replace("\n", ",extra\n"), {"columns": list(COLUMNS)}),
    "wide digits": (CLEAN.replace("12", "\uff11\uff12"), {}),
    "year first": (CLEAN.replace("-0", "/"), {}),
    "month names": (CLEAN.replace("2026-02-01", "1-Feb-2026").replace("2026-03-04", '"March 4, 2026"'), {}),
    "dos": (f"{CLEAN}\x1a", {}),
    "german": (GERMAN, {"decimal_separator": ",", "date_order": "dmy"}),
    "american": (
        'full_name,price,day\nZoë,"1,234.5",2/1/2026\nAl,,03/04/2026',
        {"decimal_separator": ".", "date_order": "mdy"},
    ),
    "jsonl": (JSONL.replace("\n", "\r\n").encode("utf-16"), {"format": "jsonl"}),
    "some keys": (JSONL.replace("{", '{"extra":1,'), {"format": "jsonl", "columns": list(COLUMNS)}),
}
FAULTS = {
    ":2: byte 0xeb is not valid UTF-8.*encoding: cp1252": (CLEAN.encode("cp1252"), {}),
    ":1: the file is a workbook": (b"PK\x03\x04...", {}),
    ":1: the file is compressed": (gzip.compress(b"a", mtime=0), {}),
    ":1: the file is empty": ("", {}),
    ':1: .*no column "prise"; did you mean "price"': (CLEAN.replace("price", "prise"), {}),
    ":1: .*has_header: false": (CLEAN.partition("\n")[2], {}),
    ':1: the column "day" is named twice': (CLEAN.replace("price", "Day"), {}),
    ":2: expected 3 fields, but found 4; put quotes": (CLEAN.replace("1234", "1,234"), {}),
    ":2: a quoted field is never closed": (CLEAN.replace("Zoë", '"Zoë'), {}),
    ":2: field 1 has a value, but the header gives it no name": (",price\n0,1", {}),
    ":4: the header appears again": (CLEAN * 2, {}),
    ':2: "1.234,5" in the column "price" .*decimal_separator': (GERMAN, {}),
    ':2: "1.234" .* thousands or a fraction': (GERMAN.replace(",5", ""), {}),
    ':2: "1234.5" .* is not a number': (CLEAN, {"decimal_separator": ","}),
    ':2: "01.02.2026" .* set date_order': (GERMAN, {"decimal_separator": ","}),
    ':2: "1/2/26" .* no century': ("day\n1/2/26", {}),
    ':2: "46054" .* day number': ("day\n46054", {}),
    ":2: the line holds a NUL": (CLEAN.replace("ë", "\0"), {}),
    ":1: this looks like a row": ("Al,12\nBo,13", {"columns": ["full_name", "price"]}),
    ":1: this is an array": ("[{}]", {"format": "jsonl"}),
    ":1: this is an array.*jq -c": ("[\n  {}\n]", {"format": "jsonl"}),
    ':1: .*no column "extra".*set "columns"': ('{"day":null,"extra":1}', {"format": "jsonl"}),
    ":3: invalid JSON at column 9": (JSONL + '{"price"', {"format": "jsonl"}),
    ':1: the key "day" appears twice': ('{"day":1,"day":2}', {"format": "jsonl"}),
    ":1: .* surrogate": ('{"full_name":"\\ud800"}', {"format": "jsonl"}),
    ":1: .* nested too deeply": ('{"a":' + "[" * 100_000, {"format": "jsonl"}),
}


def read(tmp_path, data, options):
    path = tmp_path / "rows.csv"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    options = Import.model_validate({"input_file": path.name, "table": "t", **options})
    return [
        {column.name: cell for column, cell in zip(record.columns, record.cells, strict=True)}
        for record in records(str(path), TABLE, options, print)
    ]


@pytest.mark.parametrize("form", FORMS)
def test_each_way_of_saving_gives_the_same_rows(tmp_path, form):
    assert read(tmp_path, *FORMS[form]) == EXPECTED


@pytest.mark.parametrize("message", FAULTS)
def test_a_file_that_cannot_be_read_for_certain_names_the_line_and_the_cause(tmp_path, message):
    with pytest.raises(InvalidError, match=rf"^rows\.csv{message}"):
        read(tmp_path, *FAULTS[message])
