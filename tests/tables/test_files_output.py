import os

import pytest

from scorethin._base.errors import InputError
from scorethin._tables.files import check_writable, spreadsheet_safe, write_atomically

posix = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and devices")


@posix
@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_input_is_never_overwritten(tmp_path, link):
    source = tmp_path / "in.csv"
    source.write_text("data")
    target = tmp_path / "out.csv" if link else source
    if link:
        link(source, target)
    with pytest.raises(InputError, match="it is the input"):
        write_atomically(target, "result", inputs=["-", source])
    assert source.read_text() == "data"


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    target = tmp_path / "out.csv"
    target.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(target, "new", inputs=[])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@posix
def test_permissions_and_links_survive(tmp_path):
    ordinary, target, link = tmp_path / "ordinary", tmp_path / "out", tmp_path / "link"
    ordinary.touch()
    write_atomically(target, b"one", inputs=[])
    assert target.stat().st_mode == ordinary.stat().st_mode
    target.chmod(0o600)
    link.symlink_to(target)
    write_atomically(link, "é", inputs=[])
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == ("é".encode(), 0o600)
    assert link.is_symlink()


@posix
def test_streams_are_written_in_place(capfd):
    print("before")
    write_atomically("/dev/stdout", "after", inputs=[])
    write_atomically(os.devnull, "gone", inputs=[])
    assert capfd.readouterr().out == "before\nafter"


def test_the_early_check_names_the_cause_and_writes_nothing(tmp_path):
    with pytest.raises(InputError, match="folder does not exist"):
        check_writable(tmp_path / "absent" / "out.csv", inputs=[])
    with pytest.raises(InputError, match="names a folder"):
        check_writable(tmp_path, inputs=[])
    check_writable(tmp_path / "out.csv", inputs=[])
    assert not list(tmp_path.iterdir())


def test_spreadsheet_safe():
    for text in ("=1+1", "+a", "-a", "@SUM(A1)", "\tx", "\rx", " =1"):
        assert spreadsheet_safe(text) == "'" + text
    for text in ("", "age", "a=b"):
        assert spreadsheet_safe(text) == text
