"""DBCs load as they are found. A fault costs only the part that it is in."""

import re

import pytest

from bmsd.base.errors import InputError
from bmsd.bus.dbc import Database
from tests.bus.rig import CURRENT, HEAD, by_number, decode, decoder_for, message, signal, words, write_dbc
from tests.support.needs import shared

CELLS = message(0x100, "Volts", signal("Cell1", 0), signal("Cell2", 16), signal("Temp", 32, 8, 1, "°C"))


def readings(dbc, frame_id=0x100):
    got = decode(decoder_for(dbc, 2, temperature="Temp"), (frame_id, words(3100, 3200, 21)))
    return by_number(got.cell_voltage), by_number(got.temperature)


EXPECTED = {1: 3.1, 2: 3.2}, {1: 21}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252", "cp437", "mac-roman", "gbk", "cp932"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_any_encoding_gives_the_same_values(tmp_path, encoding, line_end):
    (dbc := tmp_path / "pack.dbc").write_bytes((HEAD + CURRENT + CELLS).replace("\n", line_end).encode(encoding))
    assert readings(dbc) == EXPECTED


@pytest.mark.parametrize(
    "flaw",
    [
        message(5, "Overlap", signal("A", 0), signal("B", 8)),
        message(5, "TooLong", signal("A", 60), length=2),
        message(5, "2nd-name", signal("1st", 0), signal("Größe", 16)),
        message(5, "Orphan", signal("A", 0, mux="m1")),
        message(
            5, "Broken", " SG_ A : 0|16@1+ (0,001,0) [0|0]\n SG_ B : zero\n", signal("C", 0, 0), signal("D", 0, 99)
        ),
        message(0xC000_0000, "VECTOR__INDEPENDENT_SIG_MSG", signal("Cell3", 0), length=0),
        "\nBO_ what\n" + signal("Cell3", 0),
        'VAL_ 256 Gone 0 "a" 1 "b" ;\nVAL_ 999 Cell1 0 "a"\n',
        'CM_ SG_ 256 Cell1 "a "quoted" word";\nCM_ BO_ 256 "never closed\n',
        'CM_ "once:\nBO_ 257 Old: 8 Bms\n SG_ Cell3 : 0|16@1+ (1,0) [0|0] \\"V\\" Bms\n";\n',
        'BA_ "Undefined" BO_ 256 1;\n// a remark\nBA_DEF_ BO_ "X" ENUM ;\nSIG_GROUP_ 1 G 1 : Gone;\n',
        "// BO_ 257 Old: 8 Bms\n// " + signal("Cell3", 0),
    ],
)
def test_a_fault_in_an_unused_part_does_no_harm(tmp_path, flaw):
    assert readings(write_dbc(tmp_path, CURRENT, flaw, CELLS, flaw)) == EXPECTED


def test_a_29_bit_id_needs_no_flag(tmp_path):
    assert readings(write_dbc(tmp_path, CURRENT, CELLS.replace("256", str(0x1A555401))), 0x1A555401) == EXPECTED


def test_a_fault_in_a_used_signal_is_refused_with_its_line(tmp_path):
    dbc = write_dbc(tmp_path, CURRENT, CELLS.replace("16|16@1+ (0.001,0)", "16|16@1+ (0,001,0)"))
    line = next(n for n, text in enumerate(dbc.read_text().splitlines(), 1) if "Cell2" in text)
    with pytest.raises(InputError, match=f"pack.dbc, line {line}: Cell2 .* decimal points"):
        readings(dbc)


def test_mapped_signals_that_overlap_are_warned_of(tmp_path):
    dbc = write_dbc(tmp_path, CURRENT, message(1, "Volts", signal("Cell1", 0), signal("Cell2", 12)))
    assert "Cell1 and Cell2" in decoder_for(dbc, 2).warnings[0]


def test_a_long_name_replaces_the_shortened_one(tmp_path):
    long_name = 'BA_ "SystemSignalLongSymbol" SG_ 256 Cell2 "Cell2_with_a_name_of_over_32_characters";'
    decoder = decoder_for(write_dbc(tmp_path, CURRENT, CELLS, long_name), 2, cell_voltage=["Cell1", "*_characters"])
    assert by_number(decode(decoder, (0x100, words(3100, 3200))).cell_voltage) == EXPECTED[0]


@pytest.mark.parametrize("content", [b"", b"time,current\n0,1\n", bytes(range(256))])
def test_a_file_that_is_no_dbc_is_refused(tmp_path, content):
    (dbc := tmp_path / "pack.dbc").write_bytes(content)
    with pytest.raises(InputError, match="defines no CAN signal"):
        readings(dbc)


def test_every_signal_of_the_real_dbcs_is_loaded():
    for path in shared("data/can").glob("*/*.dbc"):
        blocks = re.split(rb"(?m)^BO_ ", path.read_bytes())
        declared = sum(
            len(re.findall(rb"(?m)^\s*SG_ ", each)) for each in blocks if b"INDEPENDENT_SIG" not in each[:50]
        )
        (database := Database()).load(path)
        assert (len(database.signals), database.warnings) == (declared, []), path.name
