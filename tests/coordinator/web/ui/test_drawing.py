"""The pure parts: terminal colours, log windows and the graph's layout."""

from itertools import combinations
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dagu_coordinator.store.logs import LogKey, Piece
from dagu_coordinator.web.ui import ansi, graph_layout, highlight
from dagu_coordinator.web.ui.log_view import WINDOW, read_window

KEY = LogKey(SimpleNamespace(dag="dag", run_id="run", number=1, id=1), "step", "stdout")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("\x1b[1;31mA\x1b[22mB\x1b[mC", [("bold fg1", "A"), ("fg1", "B"), ("", "C")]),
        ("\x1b[92;104mA\x1b[39mB", [("bg12 fg10", "A"), ("bg12", "B")]),
        ("\x1b[38;5;196;4mA", [("fg1 underline", "A")]),
        ("\x1b[38;2;0;200;210mA\x1b[38:2::250:250:250mB", [("fg6", "A"), ("fg7", "B")]),
        ("\x1b[2K\x1b[?25l\x1b(BA\x07", [("", "A")]),
        ("\x1b]8;;https://example.com\x1b\\A", [("", "A")]),
        ("10%\r99%\r\n", [("", "10%\n99%\n")]),
    ],
)
def test_escape_sequences_become_classes_or_vanish(text, expected):
    assert ansi.spans(text)[0] == expected


@given(st.text("\x1b[];:m0123458?a", max_size=30), st.text(max_size=10))
def test_any_output_gives_only_known_classes(text, carried):
    spans, classes = ansi.spans(text, carried)
    known = {"bold", "dim", "italic", "underline"} | {f"{layer}g{n}" for layer in "fb" for n in range(16)}
    assert set(" ".join([classes, *(names for names, _ in spans)]).split()) <= known


def test_a_log_followed_byte_by_byte_reads_the_same_as_a_whole_one(site):
    logs, data = site.installation.logs, "é\x1b[1;32m€\r\n😀\x1b[0m.".encode()
    seen, offset, classes = [], 0, ""
    for size in range(1, len(data) + 1):
        logs.live.append("", [Piece(KEY, 0, data[:size], False)])
        window = read_window(logs, KEY, offset, size, growing=True)
        spans, classes = ansi.spans(window.data.decode(), classes)
        seen, offset = seen + spans, offset + len(window.data)
    assert seen == [(names, each) for names, text in ansi.spans(data.decode())[0] for each in text]


@pytest.mark.parametrize("unit", ["€", "a line of €\n"])
def test_windows_read_backwards_join_up_and_split_no_character(site, unit):
    logs, text = site.installation.logs, unit * WINDOW
    end, pieces = logs.live.append("", [Piece(KEY, 0, text.encode(), False)])[0], []
    while end:
        end, data = read_window(logs, KEY, 0, end, growing=False)
        assert 0 < len(data) <= WINDOW
        pieces.insert(0, data.decode())
    assert "".join(pieces) == text
    assert all(piece.startswith(unit) for piece in pieces)


@settings(max_examples=50)
@given(st.lists(st.sets(st.integers(0, 11)), min_size=1, max_size=12))
def test_steps_never_overlap_and_follow_what_they_depend_on(wishes):
    depends = {str(n): [str(other) for other in wish if other < n] for n, wish in enumerate(wishes)}
    drawing = graph_layout.lay_out(depends)
    boxes = {box.name: box for box in drawing.boxes}
    assert len(drawing.edges) == sum(map(len, depends.values()))
    for name, box in boxes.items():
        assert all(boxes[other].x + box.width < box.x for other in depends[name])
        assert box.x + box.width <= drawing.width and box.y + box.height <= drawing.height
    assert all(a.x != b.x or abs(a.y - b.y) > a.height for a, b in combinations(drawing.boxes, 2))


@given(st.text("ab:#- \t\n", max_size=30))
def test_colouring_a_definition_changes_none_of_its_text(source):
    lines = ["".join(text for _, text in line) for line in highlight.yaml_lines(source)]
    assert "\n".join(lines) == source.removesuffix("\n")
