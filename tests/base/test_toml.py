import pytest

from bmsd.base.errors import InputError
from bmsd.base.toml import key_lines, read_toml


@pytest.fixture
def path(tmp_path):
    return tmp_path / "bmsd.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_gives_the_same_data(path, encoding, caplog):
    path.write_bytes('[pack]\r\nname = "Köln"  # 25 °C\r\nseries = 96\r\n'.encode(encoding))
    assert read_toml(path) == {"pack": {"name": "Köln", "series": 96}}
    assert ("pack.name are a guess" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("name = \u201ccar\u201d", "straight quotes"),
        ("name = car", "double quotes"),
        ("volts = 3,65", "decimal point"),
        ("volts = .5", "both sides"),
        ("volts = 3.65 V", "number alone"),
        ("volts =\u00a03.65", "non-breaking space"),
        ("low = \u221220", "plain hyphen"),
        ("port = 08080", "leading zeros"),
        ("fd = True", "lower case"),
        ("dbc =", "Give the key a value"),
        ('dbc = "C:\\packs\\car.dbc"', "forward slashes"),
        ("; a remark", "with #"),
        ("```", "code fence"),
        ("port: 8080", "key = value"),
        ("series = 12", "given twice"),
    ],
)
def test_a_syntax_error_names_its_line_and_cure(path, line, cure):
    path.write_text(f"[pack]\nseries = 96\n{line}\nparallel = 6\n", "utf-8")
    with pytest.raises(InputError, match=f"line 3: .*{cure}"):
        read_toml(path)


def test_a_code_page_that_breaks_the_syntax_is_named_as_the_cause(path):
    path.write_bytes('name = "表x"\n'.encode("cp932"))
    with pytest.raises(InputError, match=r"line 1: .*UTF-8"):
        read_toml(path)


def test_a_faulty_line_is_not_repeated_as_it_may_hold_a_secret(path):
    path.write_text('password = "hunter2\n')
    with pytest.raises(InputError, match="password") as caught:
        read_toml(path)
    assert "hunter2" not in str(caught.value)


def test_endless_nesting_is_an_input_error(path):
    path.write_text("a = " + "[" * 5000)
    with pytest.raises(InputError, match="nested too deeply"):
        read_toml(path)


def test_keys_are_found_on_their_lines_in_tables_and_lists_of_tables():
    lines = key_lines('top = 1\n[Can.Signals]\n"cell-voltage" = "V*"\n[[bus]]\nid = 1\n[[bus]]\nid = 2\n[bus.x]\ny = 1')
    assert lines["top",] == 1
    assert lines["can", "signals", "cell_voltage"] == 3
    assert (lines["bus", 0, "id"], lines["bus", 1, "id"], lines["bus", 1, "x", "y"]) == (5, 7, 9)
