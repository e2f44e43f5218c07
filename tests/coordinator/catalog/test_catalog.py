"""The DAG folder: what is found in it, and when it is read again."""

import codecs

import pytest

from tests.support.loading import with_root

TEXT = "description: café\nsteps:\n  - run: |\n      echo one\n      echo two\n"


@pytest.fixture
def catalog(site):
    return site.installation.catalog


def listing(catalog):
    catalog.scan()
    return {file.name: file.error for file in catalog.files}


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        *(TEXT.encode(encoding) for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r")),
        f"---\n{TEXT}---\n".encode(),
    ],
)
def test_a_file_loads_the_same_however_it_was_saved(site, catalog, data):
    (site.dags / "job.yml").write_bytes(data)
    clean = site.write("job", TEXT)
    assert catalog.load(str(site.dags / "job.yml")).valid()[1] == catalog.load(str(clean)).valid()[1]


def test_a_legacy_code_page_is_named_as_the_cause(site, catalog):
    (site.dags / "old.yaml").write_bytes(TEXT.encode("cp1252"))
    assert "old.yaml:1:17: byte 0xe9 is not valid UTF-8" in listing(catalog)["old"]


def test_added_changed_and_removed_files_are_noticed(site, catalog):
    path = site.write("a", with_root(""))
    assert listing(catalog) == {"a": ""}
    assert not catalog.scan()
    site.write("a", "steps: []")
    site.write("b", with_root(""))
    assert [bool(error) for error in listing(catalog).values()] == [True, False]
    path.unlink()
    assert listing(catalog) == {"b": ""}


def test_a_change_to_the_base_reaches_every_dag(site, catalog):
    site.write("a", with_root(""))
    catalog.scan()
    site.configure("queue: slow", "base.yaml")
    assert catalog.scan()
    assert catalog.files[0].valid()[1].queue == "slow"


def test_what_is_not_a_dag_file_hides_nothing(site):
    site.configure("dag_discovery: {recursive: true}")
    (site.dags / "team").mkdir()
    (site.dags / "team" / "deep.yml").write_text(TEXT)
    (site.dags / ".draft.yaml").write_text(TEXT)
    (site.dags / "loop.yaml").symlink_to("loop.yaml")
    (site.dags / "gone.yaml").symlink_to("nowhere")
    (site.dags / "closed").mkdir(mode=0)
    found = listing(site.installation.catalog)
    assert "No such file" in found.pop("gone")
    assert found == {"deep": ""}


def test_settings_are_not_listed_when_the_folder_is_reached_by_another_path(site):
    (site.root / "link").symlink_to(site.home)
    site.configure(f"dags: {site.root}/link")
    (site.home / "job.yaml").write_text(TEXT)
    assert listing(site.installation.catalog) == {"job": ""}


def test_of_two_files_with_one_name_the_one_called_so_keeps_it(site, catalog):
    site.write("copy", with_root("name: report"))
    site.write("report", with_root(""))
    catalog.scan()
    copy, report = catalog.files
    assert f'the name "report" is already used by {report.path}' in copy.error
    assert not report.error


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (with_root("params: {schema: ./none.json}"), "none.json"),
        (with_root("params: {type: object, properties: {a: {type: word}}}"), "invalid JSON Schema"),
        (with_root("params: {type: object, properties: {a: {pattern: (}}}"), "invalid JSON Schema"),
        (
            "steps: [{id: a, run: x, output_schema: {type: word}}]",
            '1:40: invalid "output_schema" in step "a"',
        ),
    ],
)
def test_a_broken_json_schema_is_found_before_any_run(site, catalog, text, words):
    site.write("a", text)
    assert words in listing(catalog)["a"]
