import json

import pytest
import yaml

from dagu_common.errors import InvalidError
from dagu_common.workflow.fields import parse
from dagu_worker.errors import StepError
from dagu_worker.steps.data.options import Pick
from dagu_worker.steps.data.selection import select
from tests.support.actions import act, lay_out

PEOPLE = 'name,note\nZoë,"a, ""b""\nc"\n007,\n'
ROWS = [{"name": "Zoë", "note": 'a, "b"\nc'}, {"name": "007", "note": ""}]


def converting(source, to, **options):
    return "data.convert", {"from": source, "to": to, **options}


@pytest.mark.long
def test_tables_become_maps_or_lists_and_back(run):
    done = act(
        run,
        maps=converting("csv", "json", data=PEOPLE),
        back=converting("json", "csv", data="${steps.maps.outputs.result}"),
        named=converting("tsv", "json", data="1\t2\n", has_header=False, columns=["b", "a"]),
        lists=converting("csv", "json", data="1,2\n3\n", has_header=False),
        tabs=converting("csv", "tsv", data="b;a\n1,5;2\n", delimiter=";"),
        mixed=converting("yaml", "csv", data="- {v: 1.10, n: [1]}\n- {ok: true, v: null}"),
        chosen=converting("json", "csv", data=ROWS, columns=["name"], headers=False),
        text=converting("text", "json", data="12"),
    )
    assert done.json("maps") == ROWS and done.text("back") == PEOPLE
    assert done.text("named") == '[\n  {\n    "a": "2",\n    "b": "1"\n  }\n]\n'
    assert done.json("lists") == [["1", "2"], ["3"]] and done.text("tabs") == "b\ta\n1,5\t2\n"
    assert done.text("mixed") == "v,n,ok\n1.10,[1],\n,,true\n"
    assert (done.text("chosen"), done.json("text")) == ("Zoë\n007\n", "12")


@pytest.mark.long
def test_text_stays_text_in_yaml(run):
    texts = ["no", "007", "1e3", "22:00", "2026-01-01", "", "null", "a: b", "it's", " x", "l\nl", "- x", "é"]
    data = {"on": texts, "typed": [1, -2.5, True, None, {}, [], [[]], 12345678901234567890]}
    done = act(
        run,
        there=converting("json", "yaml", data=json.dumps(data)),
        back=converting("yaml", "json", data="${steps.there.outputs.result}"),
        scalar=converting("json", "yaml", data='"a"'),
    )
    assert yaml.safe_load(done.text("there")) == done.json("back") == data
    assert done.text("scalar") == "a\n"


@pytest.mark.long
def test_a_file_is_read_however_it_was_saved(run):
    saved = [
        b"\xef\xbb\xbf" + PEOPLE.replace("\n", "\r\n").encode(),
        PEOPLE.encode("utf-16"),
        PEOPLE.replace("\n", "\r").encode(),
        f"\n{PEOPLE}  \n\n".encode(),
        'name,note,,\nZoë,"a, ""b""\nc",,\n007,,,\n'.encode(),
        'sep=;\nname;note\nZoë;"a, ""b""\nc"\n007;'.encode(),
    ]
    lay_out(run.here, {str(number): data for number, data in enumerate(saved)})
    done = act(run, **{f"s{n}": converting("csv", "json", input=str(n)) for n in range(len(saved))})
    assert [done.json(f"s{number}") for number in range(len(saved))] == [ROWS] * len(saved)


@pytest.mark.long
def test_input_that_would_be_misread_is_refused_with_its_line(run):
    lay_out(run.here, {"legacy": "name\nZoë\n".encode("cp1252"), "large": bytes(17 << 20)})
    cases = {
        "data:3: the row has 3 fields": converting("csv", "json", data="a,b\n1,2\n1,2,3"),
        'set "delimiter" to ";"': converting("csv", "json", data="a;b\n1;2"),
        '"a" 2 times': converting("csv", "json", data="a,a\n1,2"),
        "data:2: a quoted field is never closed": converting("csv", "json", data='a\n"1\n2'),
        "data:1:4: invalid JSON": converting("json", "yaml", data="[1,]"),
        "2 YAML documents": converting("yaml", "json", data="a: 1\n---\nb: 2"),
        "only some items are maps": converting("json", "csv", data=[{"a": 1}, 2]),
        "legacy:2:3: byte 0xeb": converting("csv", "json", input="legacy"),
        "limit of 16 MiB": converting("text", "text", input="large"),
    }
    done = act(run, **{f"s{number}": step for number, step in enumerate(cases.values())})
    for number, reason in enumerate(cases):
        assert reason in done.error(f"s{number}")


@pytest.mark.long
def test_a_picked_value_is_printed_raw_or_encoded(run):
    given = {"from": "yaml", "data": {"spec": [{"image": "nginx:1.27", "ports": [80]}]}}
    done = act(
        run,
        raw=("data.pick", {**given, "select": ".spec[0].image", "raw": True}),
        quoted=("data.pick", {**given, "select": ".spec[0].image"}),
        table=("data.pick", {**given, "select": ".spec", "to": "tsv"}),
    )
    assert (done.text("raw"), done.text("quoted")) == ("nginx:1.27\n", '"nginx:1.27"\n')
    assert done.text("table") == "image\tports\nnginx:1.27\t[80]\n"


@pytest.mark.long
def test_a_secret_is_masked_in_logs_and_in_the_store_but_reaches_the_next_step(run):
    secret = 'hunter\'2: "x"'
    lay_out(run.here, {"key": secret})
    done = act(
        run,
        "secrets: [{name: KEY, provider: file, key: $HERE/key}]",
        as_json=converting("json", "json", data={"key": "${KEY}"}),
        as_yaml=converting("json", "yaml", data="${steps.as_json.outputs.result}"),
        saved=("file.write", {"path": "out", "content": "${steps.as_yaml.outputs.result}"}),
        shown=("file.read", {"path": "key", "format": "json"}),
    )
    assert all("hunter" not in done.text(step) for step in ("as_json", "as_yaml", "shown"))
    assert b"hunter" not in done.ran.found.status.SerializeToString()
    assert yaml.safe_load((run.here / "out").read_text()) == {"key": secret}


def test_paths_mean_what_they_do_in_jq():
    data = {"a b": [1, 2, 3], "x": {"0": "zero"}}
    found = {
        ".": data,
        '.["a b"][-1]': 3,
        '."a b".[0]': 1,
        '.["a b"][1:]': [2, 3],
        '.["a b"][:0]': [],
        '.x["0"]': "zero",
        ".none.deeper[4]": None,
        '.["a b"][9]': None,
        ".x[0]?": None,
    }
    assert {path: select(data, path) for path in found} == found
    with pytest.raises(StepError, match=r"cannot select \[0\]: .x is a map"):
        select(data, ".x[0]")


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"select": ".[] | .a"}, "use jq.filter"),
        ({"input": "a"}, 'either "data" or "input"'),
        ({"raw": True, "to": "csv"}, '"raw" cannot be used'),
        ({"delimiter": ";;"}, "one character"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, error):
    with pytest.raises(InvalidError, match=error):
        parse(Pick, {"from": "json", "data": "1", "select": ".", **options})
