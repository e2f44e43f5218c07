"""What import-linter cannot see of the layout."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
COORDINATOR = ROOT / "coordinator/dagu_coordinator"


def files_with(pattern, *folders):
    sources = (path for folder in folders for path in folder.rglob("*.py"))
    return {path for path in sources if re.search(pattern, path.read_text())}


def test_only_the_store_holds_sql():
    sql = r"\b(SELECT|INSERT INTO|DELETE FROM|ORDER BY)\b"
    sql += r"|\btx\.(rows?|value|column|run|insert)\(|records\.(select|first)\("
    assert {path.relative_to(ROOT).parts[2] for path in files_with(sql, COORDINATOR, ROOT / "cli")} == {
        "store"
    }


def test_commands_routes_and_pages_open_no_transactions():
    opens = r"store\.(read|write|submit)\("
    assert files_with(opens, COORDINATOR / "operations")
    assert not files_with(opens, COORDINATOR / "web", ROOT / "cli")


def test_every_module_that_the_architecture_names_exists():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert len(named) > 10
    assert [name for name in named if not any(ROOT.glob(f"*/dagu_*/**/{name}"))] == []
