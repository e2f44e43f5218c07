from types import SimpleNamespace
from unittest.mock import patch

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dagu_common.config import load_config
from dagu_common.config.charsets import CHARSET
from dagu_common.errors import InvalidError
from dagu_coordinator.operations import log_lines
from dagu_coordinator.operations.log_lines import Source, count_lines, lines_from, tail
from dagu_coordinator.store.logs import LogKey, Piece
from dagu_coordinator.web.ui import log_view
from tests.support.api import serving

KEY = LogKey(SimpleNamespace(dag="dag", run_id="run", number=1, id=1), "step", "stdout")


@pytest.mark.long
def test_the_page_and_the_api_decode_a_log_and_downloads_keep_its_bytes(site):
    data = "表示①\nソ\n".encode("cp932")
    site.write("old", f"steps: [{{id: say, run: cat {site.dags}/text}}]")
    site.put("text", data)
    assert site.dagu("start", "old", "--run-id=r", text=False).stdout == data
    with serving(site, DAGU_UI_LOG_ENCODING_CHARSET="Shift_JIS", DAGU_HEADLESS="false") as api:
        assert api.read("/dag-runs/old/r/steps/say/log")["content"] == "表示①\nソ"
        assert api.get("/dag-runs/old/r/steps/say/log/download").content == data
        page = httpx.get(f"{api.url}/dag-runs/old/r/log?step=say", trust_env=False)
        assert page.json()["spans"] == [["", "表示①\nソ\n"]]


@given(st.text("a\n上\u0a00\u0100", max_size=20), st.sampled_from(["utf-16", "utf16be"]), st.integers(1, 6))
def test_lines_of_utf_16_end_only_at_a_line_feed(text, name, count):
    charset, lines = CHARSET.parse(name), text.encode().splitlines()
    source = Source.of(text.encode(charset.codec))._replace(charset=charset)
    with patch.object(log_lines, "BLOCK_BYTES", 4):
        assert tail(source, count).lines == lines[-count:]
        assert lines_from(source, count, 2).lines == lines[count - 1 :][:2]
        assert count_lines(source) == (len(lines), False)


@pytest.mark.parametrize("name", ["sjis", "euc-jp", "iso-2022-jp", "gb18030", "utf-16", "utf-16be"])
def test_no_window_splits_a_character_forwards_or_backwards(site, name, monkeypatch):
    monkeypatch.setattr(log_view, "WINDOW", 32)
    logs, charset, text = site.installation.logs, CHARSET.parse(name), "上表a\n" * 12
    data, followed, offset = text.encode(charset.codec), "", 0
    logs.live.append("", [Piece(KEY, 0, data, False)])
    for size in range(len(data) + 1):
        window = log_view.read_window(logs, KEY, offset, size, charset, growing=True)
        followed, offset = followed + charset.decode(window.data), offset + len(window.data)
    earlier = ""
    while offset:
        offset, piece = log_view.read_window(logs, KEY, 0, offset, charset, growing=False)
        earlier = charset.decode(piece) + earlier
    assert followed == earlier == text


@pytest.mark.parametrize("name", ["klingon", "hex", "unicode_escape", "idna", "utf-7", "utf-32", "cp037"])
def test_what_is_no_usable_encoding_is_refused(name, tmp_path):
    with pytest.raises(InvalidError, match=f'expected an encoding such as .* not "{name}"'):
        load_config({}, {"DAGU_UI_LOG_ENCODING_CHARSET": name}, home=str(tmp_path))
