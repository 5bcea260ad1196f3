"""The bundled protocol, read back by cantools."""

import math

import cantools
import pytest

from bmsd.bus import module_board as board


@pytest.fixture(scope="module")
def dbc():
    return cantools.database.load_file(board.DBC_PATH, strict=True)


def test_the_committed_dbc_is_the_one_that_the_tables_write():
    assert board.DBC_PATH.read_text() == board.dbc_text(), "run: python -m bmsd.bus.module_board"


def test_it_holds_1024_cells_in_frames_with_distinct_standard_ids(dbc):
    names = [signal.name for message in dbc.messages for signal in message.signals]
    ids = [message.frame_id for message in dbc.messages]
    assert [name for name in names if name.startswith("Cell_")] == [f"Cell_{n:04}" for n in range(1, 1025)]
    assert len(set(names)) == len(names)
    assert len(set(ids)) == len(ids)
    assert max(ids) < 0x800


@pytest.mark.parametrize(
    ("layout", "frame_id", "values", "data"),
    [
        (board.CURRENT, 0x080, [-12.5], "2ccfffff"),
        (board.PACK_VOLTAGE, 0x081, [355.2], "806b0500"),
        (board.KEY, 0x082, [1], "01"),
        (board.CELL_VOLTAGES, 0x200, [3.7, 3.701, 4.2, 12.8], "740e750e68100032"),
        (board.GROUP_STATUS, 0x300, [25.0, 0, 1, 0, 0], "e20402"),
    ],
)
def test_the_bytes_that_firmware_is_written_against_never_change(dbc, layout, frame_id, values, data):
    assert (layout.first_id, layout.pack(values).hex()) == (frame_id, data)
    assert list(dbc.decode_message(frame_id, bytes.fromhex(data)).values()) == pytest.approx(values)
    assert layout.unpack(bytes.fromhex(data)) == pytest.approx(values)


def test_an_unknown_value_is_all_ones_and_a_huge_one_saturates_below_that():
    data = board.CELL_VOLTAGES.pack([None, math.nan, 1e9, -1.0])
    assert data.hex() == "fffffffffeff0000"
    assert board.CELL_VOLTAGES.unpack(data) == pytest.approx([math.nan, math.nan, 65.534, 0.0], nan_ok=True)


def test_a_small_pack_gets_only_its_own_cells():
    small = cantools.database.load_string(board.dbc_text(6), "dbc")
    assert [each.name for each in small.get_message_by_frame_id(0x201).signals] == ["Cell_0005", "Cell_0006"]
    assert 0x202 not in [message.frame_id for message in small.messages]
