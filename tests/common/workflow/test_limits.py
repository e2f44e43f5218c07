"""Each limit admits a file that reaches it, and names itself to one that passes it."""

import subprocess

import pytest

from dagu_common import yamltree
from dagu_common.errors import InvalidError
from dagu_common.text import read_text
from dagu_common.workflow.definition import MAX_FILE_BYTES
from tests.support.loading import load, refusal, with_root
from tests.support.site import DAGU


def commands(count):
    return f"[{','.join('x' * count)}]"


def doubling(seed, levels):
    lines = (f"x-{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(levels))
    return f"x-0: &a0 {seed}\n{''.join(lines)}"


def more_documents(count, keys=""):
    return "".join(f"\n---\nname: d{n}\nsteps: [x]\n{keys}" for n in range(count))


def test_the_size_of_a_file(tmp_path):
    path = tmp_path / "big.yaml"
    path.write_text("steps: [x]\n#".ljust(2 << 20, "-"))
    assert load(read_text(str(path), MAX_FILE_BYTES)).steps
    path.write_text(path.read_text() + "-")
    with pytest.raises(InvalidError, match="limit of 2 MiB"):
        read_text(str(path), MAX_FILE_BYTES)


def test_the_number_of_steps():
    assert len(load(f"steps: {commands(5000)}").steps) == 5000
    assert "limit of 5,000 steps" in refusal(f"steps: {commands(5001)}")


def test_the_steps_of_all_documents_count_together():
    assert "limit of 5,000 steps" in refusal(f"steps: [x]\n---\nname: b\nsteps: {commands(5000)}")


def test_nesting_with_and_without_aliases():
    assert load(with_root(f"x-deep: {'[' * 63}{']' * 63}"))
    assert "limit of 64" in refusal(with_root(f"x-deep: {'[' * 64}{']' * 64}"))
    assert "limit of 64" in refusal(with_root(f"x-a: &a {'[' * 63}{']' * 63}\nx-b: [*a]"))


def test_the_number_of_nodes_after_aliases():
    full = f"[&row {commands(998)}{', *row' * 1000}"
    assert yamltree.parse(f"{full}]", "f")
    with pytest.raises(InvalidError, match="limit of 1,000,000 nodes"):
        yamltree.parse(f"{full}, x]", "f")


def test_the_size_of_parameters():
    assert load(with_root(f"params: {{a: {'x' * ((1 << 20) - 1)}}}"))
    assert "limit of 1 MiB" in refusal(with_root(f"params: {{a: {'x' * (1 << 20)}}}"))


@pytest.mark.long
def test_the_number_of_parts():
    def with_conditions(steps):
        return f"x-many: &many {commands(1000)}\nsteps:\n" + "- {run: x, preconditions: *many}\n" * steps

    assert len(load(with_conditions(99)).steps) == 99
    assert "limit of 100,000" in refusal(with_conditions(100))


def test_the_length_of_a_shell_written_as_text():
    assert load(with_root(f"shell: {'s' * 4096}"))
    assert "limit of 4,096" in refusal(with_root(f"shell: {'s' * 4097}"))


def test_the_copies_of_base_yaml_in_later_documents():
    base = f"description: {'x' * ((1 << 20) - 20)}"
    assert load("steps: [x]" + more_documents(32), base)
    assert "limit of 32 MiB" in refusal("steps: [x]" + more_documents(33), base)


def test_a_flood_of_errors_is_cut_short():
    lines = refusal(with_root("\n".join(f"odd{n}: 1" for n in range(500)))).split("\n")
    assert (len(lines), lines[-1]) == (101, "stopped after 100 errors")


@pytest.mark.long
def test_small_files_that_would_grow_huge_are_refused_in_little_memory(site):
    def doubled(count):
        return "".join(f"\n- c{n + 1}: ${{consts.c{n}}}${{consts.c{n}}}" for n in range(count))

    bombs = {
        "aliases": (doubling("x", 60), "1,000,000 nodes"),
        "text": (doubling("x" * 100_000, 15), "32 MiB"),
        "consts": (with_root(f"consts:\n- c0: x{doubled(60)}"), "8 MiB"),
        "brackets": ("[" * (1 << 20), "64"),
        "groups": (f"steps: [{commands(2500)}, {commands(2500)}]", "1,000,000 dependencies"),
        "defaults": (f"defaults: {{env: [{'A=1,' * 999}]}}\nsteps: {commands(5000)}", "1,000,000 nodes"),
        "default-text": (f"defaults: {{env: [A={'x' * (1 << 20)}]}}\nsteps: {commands(5000)}", "32 MiB"),
        "documents": ("steps: [x]" + more_documents(2000, f"consts:\n- c0: x{doubled(21)}"), "32 MiB"),
    }
    for name, (text, _) in bombs.items():
        site.write(name, text)
    capped = ["sh", "-c", 'ulimit -d 300000 && exec "$0" validate .', DAGU]
    result = subprocess.run(capped, env=site.env, cwd=site.dags, capture_output=True, text=True, timeout=120)
    messages = dict(line.split(".yaml:") for line in result.stderr.splitlines())
    assert result.returncode == 1
    for name, (_, limit) in bombs.items():
        assert f"limit of {limit}" in messages[name]
