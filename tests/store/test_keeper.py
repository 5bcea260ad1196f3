import shutil
import sqlite3
from contextlib import closing

import pytest

from bmsd.store import StoreSettings
from bmsd.store.database import Save
from bmsd.store.errors import UnavailableError
from tests.support.services import DEADLINE_S, wait_for

EVERYTHING = {"cell": None, "start": 0, "end": 1e10, "points": 100}
EVENT = {"time": 5.0, "event": "key_on", "code": None, "severity": None, "cell": None, "message": None}


def column(file, statement):
    with closing(sqlite3.connect(file)) as connection:
        return [row[0] for row in connection.execute(statement)]


@pytest.fixture
def store_with(open_database):
    def store_with(file, checkpoint):
        database = open_database(StoreSettings(url=f"sqlite:///{file}"))
        database.write(Save(checkpoint, 1.0))
        database.close()

    return store_with


def saved(keeper, checkpoint):
    before = keeper.saves
    keeper.save(checkpoint, 2.0, key_off=False)
    wait_for(lambda: keeper.saves > before, "the save")


def test_closing_writes_the_newest_checkpoint_and_the_waiting_history(settings, start_keeper):
    keeper = start_keeper(settings)
    assert keeper.take_found().checkpoint is None
    for soc in (0.1, 0.2, 0.3):
        keeper.save({"soc": soc}, 1.0, key_off=False)
    keeper.add("events", EVENT)
    assert keeper.close(DEADLINE_S)
    again = start_keeper(settings)
    assert again.take_found().checkpoint == {"soc": 0.3}
    assert again.read("events", **EVERYTHING) == [EVENT]


def test_a_row_is_read_once_before_and_after_it_is_written(sqlite, start_keeper):
    keeper = start_keeper(sqlite)
    keeper.take_found()
    keeper.add("events", EVENT)
    assert keeper.read("events", **EVERYTHING) == [EVENT]
    saved(keeper, {})
    assert keeper.read("events", **EVERYTHING) == [EVENT]


def test_nothing_is_saved_over_a_checkpoint_that_was_not_taken(file, sqlite, store_with, start_keeper):
    store_with(file, {"learned": True})
    keeper = start_keeper(sqlite)
    keeper.save({"learned": False}, 2.0, key_off=True)
    keeper.close(DEADLINE_S)
    assert column(file, "SELECT document FROM checkpoints") == ['{"learned":true}']


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda data: b"not a database " * 500, id="another file"),
        pytest.param(lambda data: data[:5000], id="cut short"),
        pytest.param(lambda data: data[:4096] + b"\xff" * (len(data) - 4096), id="pages overwritten"),
        pytest.param(lambda data: data.replace(b"CREATE TABLE", b"CRE\xffTE TABLE"), id="schema garbled"),
    ],
)
def test_a_corrupt_file_is_kept_aside_and_a_new_one_begun(file, sqlite, store_with, start_keeper, damage):
    store_with(file, {"soc": 0.5})
    file.write_bytes(damaged := damage(file.read_bytes()))
    keeper = start_keeper(sqlite)
    assert keeper.take_found().checkpoint is None
    (kept,) = file.parent.glob("state.db.corrupt-*Z")
    assert kept.read_bytes() == damaged
    assert str(kept) in keeper.set_aside
    saved(keeper, {"soc": 0.6})


def test_a_store_that_cannot_be_opened_is_tried_until_it_can(tmp_path, store_with, start_keeper):
    (tmp_path / "disk").touch()
    keeper = start_keeper(StoreSettings(url=f"sqlite:///{tmp_path}/disk/state.db"))
    assert "cannot use the store" in keeper.problem
    assert keeper.take_found() is None
    with pytest.raises(UnavailableError):
        keeper.read("events", **EVERYTHING)

    store_with(tmp_path / "real" / "state.db", {"learned": True})
    (tmp_path / "link").symlink_to(tmp_path / "real")
    (tmp_path / "link").replace(tmp_path / "disk")
    assert wait_for(keeper.take_found).checkpoint == {"learned": True}
    wait_for(lambda: keeper.problem is None)


def test_a_deleted_file_is_made_again(file, sqlite, start_keeper):
    keeper = start_keeper(sqlite)
    keeper.take_found()
    saved(keeper, {"n": 1})
    for each in list(file.parent.iterdir()):
        each.unlink()
    saved(keeper, {"n": 2})
    assert column(file, "SELECT document FROM checkpoints") == ['{"n":2}']


def swap_folder(folder, other):
    """What a mount does: the same path leads to other files from one moment to the next."""
    (link := folder.with_name("link")).symlink_to(other)
    link.replace(folder)


@pytest.fixture
def mount_point(tmp_path):
    (tmp_path / "under").mkdir()
    (tmp_path / "disk").symlink_to(tmp_path / "under")
    return tmp_path / "disk"


def test_a_disk_that_is_mounted_late_is_loaded_and_not_overwritten(tmp_path, mount_point, store_with, start_keeper):
    store_with(tmp_path / "real" / "state.db", {"learned": True})
    keeper = start_keeper(StoreSettings(url=f"sqlite:///{mount_point}/state.db"))
    assert keeper.take_found().checkpoint is None
    saved(keeper, {"learned": False})
    swap_folder(mount_point, tmp_path / "real")
    keeper.save({"learned": False}, 3.0, key_off=False)
    assert wait_for(keeper.take_found).checkpoint == {"learned": True}
    keeper.close(DEADLINE_S)
    assert column(tmp_path / "real" / "state.db", "SELECT document FROM checkpoints") == ['{"learned":true}']


def test_a_backup_put_back_under_a_running_daemon_is_archived(tmp_path, mount_point, store_with, start_keeper):
    store_with(mount_point / "state.db", {"n": 1})
    shutil.copytree(mount_point, tmp_path / "backup")
    keeper = start_keeper(StoreSettings(url=f"sqlite:///{mount_point}/state.db"))
    keeper.take_found()
    saved(keeper, {"n": 2})
    swap_folder(mount_point, tmp_path / "backup")
    saved(keeper, {"n": 3})
    assert column(mount_point / "state.db", "SELECT document FROM checkpoints") == ['{"n":3}']
    assert column(mount_point / "state.db", "SELECT document FROM archived_checkpoints") == ['{"n":1}']
