from typing import Literal

import pytest
from pydantic import Field

from bmsd.base.errors import InputError
from bmsd.base.schema import Section, parse_assignments, read_toml, validate


class Board(Section):
    cells: int = Field(12, ge=1)


class Pack(Section):
    series: int
    current_positive: Literal["charge", "discharge"] = "discharge"
    capacity_ah: float = 1.0
    token: int = 0
    signal: str | list[str] = ""
    boards: list[Board] = Field(default_factory=list)


class Config(Section):
    pack: Pack
    port: int = 8080


@pytest.fixture
def load(tmp_path):
    def load(text, origins=None):
        path = tmp_path / "bmsd.toml"
        path.write_text(text)
        return validate(Config, read_toml(path), path, origins)

    return load


def problems(load, *arguments):
    with pytest.raises(InputError) as caught:
        load(*arguments)
    return str(caught.value).splitlines()


def test_keys_and_choices_may_be_in_any_case_while_free_text_keeps_its_own(load):
    config = load('[PACK]\nSeries = 96\ncurrent-positive = "Charge"\nsignal = "Cell_*"')
    assert config.pack == Pack(series=96, current_positive="charge", signal="Cell_*")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("capacity = 3", "line 3: pack.capacity: unknown key. Did you mean capacity_ah?"),
        ("port = 80", "line 3: pack.port: unknown key. It belongs above the first table."),
        ("zzz = 1", "The keys here are series, current_positive,"),
        ("SERIES = 3", "pack.series: is given twice"),
        ('capacity_ah = "3,5"', "line 3: pack.capacity_ah: should be a number, not '3,5'."),
        ("capacity_ah = true", "should be a number, not true."),
        ("capacity_ah = nan", "should be a finite number"),
        ("signal = 5", "pack.signal: should be text in quotes or a list, not 5."),
        ('current_positive = "up"', "should be 'charge' or 'discharge', not 'up'."),
        ("[[pack.boards]]\n[[pack.boards]]\ncells = 0", "line 5: pack.boards[2].cells: should be greater than"),
    ],
)
def test_a_bad_setting_is_named_once_with_its_line_and_cause(load, line, message):
    (problem,) = problems(load, f"[pack]\nseries = 96\n{line}")
    assert message in problem


def test_a_misspelt_key_is_not_also_reported_as_missing(load):
    (problem,) = problems(load, "[pack]\nseires = 96")
    assert "Did you mean series?" in problem


def test_every_problem_is_reported_at_once(load):
    assert len(problems(load, 'port = "x"\n[pack]\ncapacity_ah = "y"')) == 3


def test_a_secrets_value_is_not_shown(load):
    (problem,) = problems(load, '[pack]\nseries = 1\ntoken = "hunter2"')
    assert "hunter2" not in problem


def test_a_value_from_elsewhere_is_blamed_on_its_origin(load):
    (problem,) = problems(load, 'port = "x"\n[pack]\nseries = 1', {("port",): "BMSD_PORT"})
    assert problem.startswith("BMSD_PORT: port:")


def test_assignments_become_nested_data_with_toml_values_or_bare_text():
    data = parse_assignments(["a.b = 1e-3", "a.c=[1, 2]", "mode=fast"], "--set")
    assert data == {"a": {"b": 0.001, "c": [1, 2]}, "mode": "fast"}


@pytest.mark.parametrize("assignments", [["a"], ["=1"], ["a=1", "a.b=2"]])
def test_a_malformed_assignment_is_refused(assignments):
    with pytest.raises(InputError, match="--set"):
        parse_assignments(assignments, "--set")
