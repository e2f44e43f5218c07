import re
import textwrap
from pathlib import Path

import pytest

from dagu_cli.options import make_loader
from dagu_common.config import load_config
from dagu_common.workflow.definition import freeze
from scripts.write_reference import GENERATED, regenerated

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("bench/*.md")])
BLOCKS = [
    pytest.param(textwrap.dedent(block), id=f"{page.name}-{number}")
    for page in PAGES
    for number, block in enumerate(re.findall(r"(?s)```ya?ml\n(.*?)```", page.read_text()), 1)
]


@pytest.mark.parametrize("block", BLOCKS)
def test_every_yaml_example_is_valid(block, tmp_path):
    if block.startswith("# config.yaml"):
        (tmp_path / "config.yaml").write_text(block)
        config = load_config({}, {}, home=str(tmp_path))
        assert config.origins
        assert config.warnings == []
    else:
        source, base = ("steps: [echo]", block) if block.startswith("# base.yaml") else (block, "")
        assert make_loader().load(freeze("example.yaml", source, base)).steps


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    prose = re.sub(r"(?s)```.*?```|`[^`\n]*`", "", page.read_text())
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("name", GENERATED)
def test_the_generated_references_are_up_to_date(name):
    assert (ROOT / "docs" / name).read_text() == regenerated(name), "run `make docs`"
