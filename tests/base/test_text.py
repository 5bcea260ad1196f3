import bz2
import gzip
import lzma

import pytest

from bmsd.base.errors import InputError
from bmsd.base.text import decode, open_text, read_bytes, read_text

TEXT = "unit = °C\nname = Prüfstand\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_end_gives_the_same_text(tmp_path, encoding, line_end):
    path = tmp_path / "file"
    path.write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(path) == TEXT
    with open_text(path) as file:
        assert file.read() == TEXT


def test_a_windows_letter_far_down_a_utf_8_file_spoils_nothing():
    assert decode(TEXT.encode() * 5000 + "µA".encode("cp1252")) == TEXT * 5000 + "µA"


def test_chinese_windows_text_is_recognised():
    assert decode("电压(V),温度(℃)".encode("gbk")) == "电压(V),温度(℃)"


def test_doubled_returns_and_the_dos_end_mark_are_dropped():
    assert decode(b"a\r\r\nb\r\r\n\x1a") == "a\nb\n"


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_a_packed_file_is_known_by_its_content(tmp_path, packer):
    path = tmp_path / "plain.txt"
    path.write_bytes(packer.compress(TEXT.encode()))
    assert read_text(path) == TEXT
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(InputError, match="damaged or cut off"):
        read_text(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_holds_for_what_a_file_unpacks_to(tmp_path, pack):
    path = tmp_path / "file"
    path.write_bytes(pack(b"a" * (2**20 + 1)))
    assert len(read_bytes(path, 2**20 + 1)) == 2**20 + 1
    with pytest.raises(InputError, match="more than 1 MB"):
        read_bytes(path, 2**20)


@pytest.mark.parametrize(("name", "cause"), [("absent", "no such file"), ("", "a folder")])
def test_a_path_that_is_no_file_is_refused_with_the_cause(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / name)
