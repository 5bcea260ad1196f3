"""Key-off and key-on of the real process, in each way that they happen in the field."""

import re

import pytest

from tests.daemon.packs import (
    DAY_S,
    FLAT,
    MONTH_LATER_SOC,
    SLOPED,
    SlopedPack,
    park_for_a_month,
    query,
    stored_checkpoint,
    wait_save,
    wait_ticks,
)
from tests.support.needs import ROOT
from tests.support.process import toml_text


@pytest.fixture
def stopped(start):
    """A daemon that has run on cells at 50 % and was stopped."""
    daemon = start()
    daemon.wait_ready()
    daemon.stop()
    return daemon


def test_the_key_signal_saves_at_once_and_a_pack_that_is_off_writes_nothing(start, boards):
    daemon = start(store={"checkpoint_s": 0.1})
    daemon.wait_ready()
    boards.key_on = False
    daemon.wait("pack", lambda pack: pack["status"] == "off")
    daemon.until(lambda: (stored_checkpoint(daemon) or {}).get("clean"), "the key-off's save")
    wait_ticks(daemon, 3)
    saves = daemon.metric("bmsd_store_saves_total")
    wait_ticks(daemon)
    assert daemon.metric("bmsd_store_saves_total") == saves


def test_a_bus_that_falls_asleep_is_a_key_off_and_its_waking_is_saved_too(start, adapter, boards):
    daemon = start(can={"stale_after_s": 1, "sleep_after_s": 2}, store={"checkpoint_s": 3600})
    daemon.wait_ready()
    adapter.source = None
    daemon.until(lambda: (stored_checkpoint(daemon) or {}).get("clean"), "the key-off's save")
    adapter.source = boards
    daemon.until(lambda: not stored_checkpoint(daemon)["clean"], "the key-on's save")


def test_after_a_power_cut_under_load_the_truth_is_inside_the_bounds(start, adapter):
    adapter.source = pack = SlopedPack()
    daemon = start(store={"checkpoint_s": 0.5})
    pack.drive(daemon)
    wait_save(daemon)
    daemon.kill()
    assert not stored_checkpoint(daemon)["clean"]
    assert daemon.start().wait_ready()["initialisation"]["method"] == "restored"
    assert pack.is_inside_the_bounds_of(daemon.get("cells"))


def test_a_clock_behind_the_saved_time_leaves_the_time_off_unknown(stopped):
    stopped.move_clock(-400 * DAY_S)
    pack = stopped.start().wait_ready()
    assert (pack["initialisation"]["method"], pack["initialisation"]["off_s"]) == ("restored", None)
    assert pack["soc"] == pytest.approx(0.5, abs=0.01)


def test_a_pack_that_was_charged_while_off_starts_again_from_its_voltage(stopped, boards):
    boards.voltage_v = [4.1] * 4
    stopped.move_clock(DAY_S)
    pack = stopped.start().wait_ready()
    assert pack["initialisation"]["method"] == "voltage"
    assert pack["soc"] == pytest.approx(0.9, abs=0.02)


def test_a_restart_on_a_plateau_keeps_the_saved_soc(start, boards):
    boards.voltage_v = [3.45] * 4
    daemon = start(cell=FLAT)
    daemon.wait_ready()
    daemon.stop()
    park_for_a_month(daemon, boards)
    daemon.stop()
    assert daemon.start().wait_ready()["soc"] == pytest.approx(MONTH_LATER_SOC, abs=0.005)


def change_the_count(daemon):
    daemon.tables["pack"]["series"] = 3


def change_the_model(daemon):
    (daemon.folder / "cell.toml").write_text(toml_text(SLOPED | {"capacity_ah": 5.0}))


def damage_the_checkpoint(daemon):
    query(daemon.folder / "state.db", "UPDATE checkpoints SET arrays = x'00'")


@pytest.mark.parametrize("change", [change_the_count, change_the_model, damage_the_checkpoint])
def test_a_checkpoint_that_does_not_fit_is_archived_and_the_start_is_cold(stopped, boards, change):
    (old,) = query(stopped.folder / "state.db", "SELECT document FROM checkpoints")
    change(stopped)
    boards.voltage_v = [3.7] * stopped.tables["pack"]["series"]
    began = stopped.start().wait_ready()["initialisation"]
    assert began["method"] == "cold"
    assert "archived_checkpoints" in began["detail"]
    assert "store_reset" in stopped.faults()
    assert stopped.post("faults/store_reset/acknowledge").status_code == 200
    stopped.stop()
    assert query(stopped.folder / "state.db", "SELECT document FROM archived_checkpoints") == [old]
    assert stopped.start().wait_ready()["initialisation"]["method"] == "restored"


def test_a_corrupt_store_is_kept_aside_and_the_start_is_cold(stopped):
    (stopped.folder / "state.db").write_bytes(b"garbage " * 1000)
    began = stopped.start().wait_ready()["initialisation"]
    (kept,) = stopped.folder.glob("state.db.corrupt-*")
    assert began["method"] == "cold"
    assert kept.name in began["detail"]
    assert kept.name in stopped.wait_fault("store_reset")[0]["message"]
    assert kept.read_bytes() == b"garbage " * 1000


def test_a_run_that_hears_no_frame_leaves_the_saved_state_as_it_was(stopped, adapter):
    before = stored_checkpoint(stopped)
    adapter.source = None
    stopped.move_clock(DAY_S)
    stopped.start().wait_ticking()
    stopped.stop()
    after = stored_checkpoint(stopped)
    assert after["estimator"] == before["estimator"]
    assert after["time"] == pytest.approx(before["time"], abs=1)


def test_a_second_daemon_on_the_same_pack_and_store_is_refused(start, tmp_path):
    first = start()
    first.wait_ready()
    second = start(tmp_path / "second", store={"url": f"sqlite:///{tmp_path}/state.db"}, http={"port": first.port})
    assert second.wait_exit() == 2
    assert "already running pack 'car'" in second.log()
    first.stop()


def test_the_manuals_sql_brings_an_archived_checkpoint_back(stopped):
    change_the_model(stopped)
    stopped.start().wait_ready()
    stopped.stop()
    (stopped.folder / "cell.toml").write_text(toml_text(SLOPED))
    (script,) = re.findall(r"```sql\n(.*?)```", (ROOT / "docs" / "storage.md").read_text(), re.DOTALL)
    for statement in script.split(";"):
        query(stopped.folder / "state.db", statement)
    assert stopped.start().wait_ready()["initialisation"]["method"] == "restored"
