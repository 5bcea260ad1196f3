"""Each method can be reached from the command line, and changes the result."""

import numpy as np
import pytest
from typer.testing import CliRunner

from bmsd.cell import Circuit, load_cell
from bmsd.cell.files import to_toml
from bmsd.cli import app
from bmsd.lab.fit.forms import FORMS
from tests.papers.batteries import AHRENS, stages

RUN = AHRENS.run(1.0, stages((0, 60), *[(2.9, 800), (0, 400), (-1.45, 200), (0, 200)] * 4, dt_s=5), 5.0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flags")
    rows = np.column_stack(RUN.measured(0.001)[:3])
    np.savetxt(folder / "log.csv", rows, "%.5f", ",", header="time_s,current_a,voltage_v", comments="")
    (folder / "cell.toml").write_text(to_toml(AHRENS.model().file))
    return folder


def bmsd(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output


def estimates(folder, *flags):
    bmsd("estimate", folder / "log.csv", "--cell", folder / "cell.toml", "--out", folder / "out.csv", *flags)
    return np.genfromtxt(folder / "out.csv", delimiter=",", names=True)


@pytest.mark.parametrize("name", FORMS)
def test_each_model_is_a_flag_of_fit(folder, name):
    bmsd("fit", folder / "log.csv", "--out", folder / f"{name}.toml", "--model", name, "--capacity-ah", 2.9)
    model = load_cell(folder / f"{name}.toml")
    assert len(model.file.branch) == (4 if name == "general" else int(name[-1]) if name[-1].isdigit() else 0)
    miss_v = Circuit(model, [1.0]).run(RUN.current_a, 5.0, 25.0)[:, 0] - RUN.voltage_v
    assert np.sqrt(np.mean(miss_v**2)) < 0.05


@pytest.mark.parametrize(
    "assignment",
    [
        "filter=sigma-point",
        "health=simple",
        'parameters=["capacity", "time_constants"]',
        "pseudo_measurement=true",
        "skip_zero_current=true",
        "process_noise=parameters",
        "model_error=false",
    ],
)
def test_each_option_of_the_filter_is_a_flag_of_estimate(folder, assignment):
    usual, changed = estimates(folder), estimates(folder, "--set", assignment)
    assert (changed["soc"] != usual["soc"]).any()
    assert changed["soc"][-1] == pytest.approx(1 - 4 * 700 / 3600, abs=0.03)
