import pytest

from bmsd.base.errors import InputError
from bmsd.base.files import check_output, replacing


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "result.csv"
    path.write_text("old")
    return path


def test_a_file_is_replaced_only_once_the_new_one_is_whole(old):
    old.chmod(0o600)
    with replacing(old) as draft:
        draft.write_text("new")
        assert old.read_text() == "old"
    assert old.read_text() == "new"
    assert old.stat().st_mode & 0o777 == 0o600
    assert list(old.parent.iterdir()) == [old]


def test_a_failure_leaves_the_old_file_and_no_draft(old):
    with pytest.raises(KeyboardInterrupt), replacing(old) as draft:
        draft.write_text("ne")
        raise KeyboardInterrupt
    assert old.read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


def test_a_link_is_written_through(old):
    link = old.with_name("latest.csv")
    link.symlink_to(old)
    with replacing(link) as draft:
        draft.write_text("new")
    assert link.is_symlink()
    assert old.read_text() == "new"


def test_a_full_disk_is_an_input_error_and_loses_nothing(old):
    with pytest.raises(InputError, match="No space left"), replacing(old):
        raise OSError(28, "No space left on device")
    assert old.read_text() == "old"


def test_an_input_is_never_overwritten(old, monkeypatch):
    monkeypatch.chdir(old.parent)
    with pytest.raises(InputError, match="would be overwritten"):
        check_output(old, None, old.relative_to(old.parent))


@pytest.mark.parametrize(("name", "cause"), [("", "it is a folder"), ("absent/a.csv", "there is no folder")])
def test_a_path_that_cannot_be_written_is_refused_before_the_work(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name)
