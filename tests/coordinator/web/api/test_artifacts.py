"""The routes of artifacts, as Dagu's clients use them."""

import os
import re

import pytest

LARGE = os.urandom(3 << 20)
FILES = {
    "report.md": b"# Done",
    "page.html": b"<script>alert(1)</script>",
    "run.js": b"alert(1)",
    "chart.svg": b"<svg/>",
    'data/ü "x".csv': "a,é\n".encode("utf-16"),
    "data/deep/large": LARGE,
    "data/long.txt": b"x" * ((2 << 20) + 1),
    "empty": b"",
}


@pytest.fixture(scope="module")
def run(live):
    for path, data in FILES.items():
        live.site.put(f"shown/{path}", data)
    live.site.write(
        "shows",
        """
        dependencies: shown
        steps: [{run: 'cp -r shown/* $DAG_RUN_ARTIFACTS_DIR'}, {action: dag.run, with: {dag: shows-child}}]
        ---
        name: shows-child
        steps: [{action: artifact.write, with: {path: own, content: child}}]
        """,
    )
    assert live.site.finished("shows", live.site.enqueue("shows", "r")).attempt.error == ""
    return "/dag-runs/shows/r"


def test_the_tree_is_listed_one_level_deep_or_whole(live, run):
    top = live.get(f"{run}/artifacts").json()["items"]
    assert top[:2] == [
        {"name": "data", "path": "data", "type": "directory"},
        {"name": "chart.svg", "path": "chart.svg", "type": "file", "size": 6},
    ]
    data = live.get(f"{run}/artifacts?recursive=true").json()["items"][0]
    assert [each["name"] for each in data["children"]] == ["deep", "long.txt", 'ü "x".csv']
    assert data["children"][0]["children"][0]["path"] == "data/deep/large"


@pytest.mark.parametrize(
    ("path", "kind", "content", "sent_as"),
    [
        ("report.md", "markdown", "# Done", "text/markdown"),
        ("page.html", "html", "<script>alert(1)</script>", "application/octet-stream"),
        ("run.js", "text", "alert(1)", "application/octet-stream"),
        ("chart.svg", "image", None, "image/svg+xml"),
        ('data/ü "x".csv', "text", "a,é\n", "text/csv"),
        ("data/deep/large", "binary", None, "application/octet-stream"),
        ("data/long.txt", "text", None, "text/plain"),
        ("empty", "text", "", "application/octet-stream"),
    ],
)
def test_a_file_is_previewed_as_its_kind_and_downloaded_as_something_inert(
    live, run, path, kind, content, sent_as
):
    seen = live.get(f"{run}/artifacts/preview", params={"path": path}).json()
    assert (seen["kind"], seen.get("content"), seen["size"]) == (kind, content, len(FILES[path]))
    assert seen["tooLarge"] == (path == "data/long.txt")

    file = live.get(f"{run}/artifacts/download", params={"path": f"./{path}"})
    assert (file.content, file.headers["content-type"].partition(";")[0]) == (FILES[path], sent_as)
    assert file.headers["content-disposition"].startswith('attachment; filename="')
    assert "sandbox" in file.headers.get_list("content-security-policy")


def test_a_download_resumes_from_a_range(live, run):
    part = live.get(f"{run}/artifacts/download?path=data/deep/large", headers={"Range": "bytes=851000-"})
    assert (part.status_code, part.content) == (206, LARGE[851000:])


def test_a_download_of_another_version_starts_again(live, run):
    path = f"{run}/artifacts/download?path=data/deep/large"
    same, other = (
        live.get(path, headers={"Range": "bytes=5-", "If-Range": tag})
        for tag in (live.get(path).headers["etag"], '"other"')
    )
    assert (same.status_code, same.content) == (206, LARGE[5:])
    assert (other.status_code, other.content) == (200, LARGE)


@pytest.mark.parametrize(
    ("path", "status"), [("none", 404), ("data", 404), ("../dagu.db", 400), ("/etc/passwd", 400), ("", 400)]
)
def test_a_path_that_names_no_file_is_refused(live, run, path, status):
    for route in ("preview", "download"):
        assert live.get(f"{run}/artifacts/{route}", params={"path": path}).status_code == status


def test_a_child_has_its_own_and_lists_and_metrics_know_of_them(live, run):
    child = live.site.run("shows-child").attempt.run_id
    assert live.get(f"{run}/sub-dag-runs/{child}/artifacts/download?path=own").text == "child"
    assert live.get(run).json()["dagRunDetails"]["artifactsAvailable"]
    assert live.get("/dag-runs/shows").json()["dagRuns"][0]["artifactsAvailable"]
    assert live.get("/dags/shows").json()["dag"]["artifacts"]["enabled"]
    assert float(re.search(r"(?m)^dagu_blob_bytes (.*)", live.get("/metrics").text)[1]) > len(LARGE)
