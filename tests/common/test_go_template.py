import pytest

from dagu_common.errors import InvalidError
from dagu_common.go_template import render

DATA = {"text": "a,b", "n": "4", "app": {"name": "é", "tags": ["y", "x", "y"]}}


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ('{{ .text | split "," | join ";" | upper }}', "A;B"),
        ("{{ .app.tags | uniq | sortAlpha | toJson }} {{ push .app.tags 1 | count }}", '["x","y"] 4'),
        ("{{ 5 | add 3 }} {{ .n | add 1 }}", "8 5"),
        ("{{ range $key, $_ := .app }}{{ $key }} {{ end }}", "name tags "),
        ('{{ get .app "owner" | default "none" }} {{ empty "" }}', "none true"),
        ('é{{ .no | default "a" }}{{- $x := $.app.no.such|default 1 -}} {{ $x }}', "éa1"),
        ('{{ with .app }}{{ upper (.name | default "b") }}{{ end }}', "É"),
        ('(.no | default 1) {{ "(.no | default 1)" }}', "(.no | default 1) (.no | default 1)"),
    ],
)
def test_functions_take_the_piped_value_last(source, expected):
    assert render(source, DATA) == expected


@pytest.mark.parametrize("name", ["env", "expandenv", "getHostByName", "now", "ago", "toDate", "randInt"])
def test_nothing_reads_the_machine_the_clock_or_chance(name):
    with pytest.raises(InvalidError, match=f"is not valid on line 1: .*{name}"):
        render(f"{{{{ {name} }}}}", DATA)


@pytest.mark.parametrize(
    "source",
    [
        "{{ .no }}",
        "{{ .no | upper | default 1 }}",
        "{{ .text.upper }}",
        "{{ .text.__class__ }}",
        "{{ add 1 .text }}",
        '{{ define "a" }}{{ template "a" }}{{ end }}{{ template "a" }}',
        "{{ range 999999999999 }}{{ end }}",
    ],
)
def test_a_missing_key_a_python_method_or_an_endless_template_fails(source):
    with pytest.raises(InvalidError, match="the template failed"):
        render(source, DATA)


def test_a_caller_can_add_functions():
    assert render("{{ twice .n }}", DATA, {"twice": lambda text: text * 2}) == "44"
