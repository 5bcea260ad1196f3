import tracemalloc

import numpy as np
import pytest

from bmsd.base.errors import InputError
from bmsd.lab import drawing
from bmsd.lab.report import ESTIMATES, Plot, ReportWriter


def columns(soc):
    return dict.fromkeys(ESTIMATES, np.asarray(soc, float))


@pytest.fixture
def drawn(monkeypatch):
    """The figures that were saved."""
    figures, draw_run = [], drawing.draw_run
    monkeypatch.setattr(drawing, "draw_run", lambda *given: figures.append(draw_run(*given)) or figures[-1])
    return figures


def test_a_unix_time_keeps_its_milliseconds_and_no_value_is_nan_or_infinite(tmp_path):
    with ReportWriter(tmp_path / "out.csv") as writer:
        writer.write(np.array([1700000000.125]), columns([[0.5, np.nan, np.inf]]))
    assert (tmp_path / "out.csv").read_text().splitlines()[1:] == [
        "1700000000.125,1" + ",0.5" * 6,
        "1700000000.125,2" + "," * 6,
        "1700000000.125,3" + "," * 6,
    ]


def test_a_large_pack_is_drawn_as_its_lowest_median_and_highest_cell(tmp_path, drawn):
    soc = np.tile([*np.linspace(0.6, 0.4, 21), np.nan], (5, 1))
    plot = Plot("pack")
    plot.add(np.arange(5.0), np.zeros(5), soc, columns(soc))
    plot.save(tmp_path / "run.svg")
    assert [line.get_ydata()[0] for line in drawn[0].axes[1].lines] == pytest.approx([40, 50, 60])


def test_a_long_run_is_collected_in_bounded_memory():
    plot, rows = Plot("year"), 10_000
    tracemalloc.start()
    for start in range(0, 100 * rows, rows):
        values = np.zeros((rows, 1))
        plot.add(start + np.arange(float(rows)), values[:, 0], values, columns(values))
    kept_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept_bytes < 5e6  # All of it is 72 MB.


def test_a_run_with_no_estimate_is_not_drawn(tmp_path):
    with pytest.raises(InputError, match="nothing to draw"):
        Plot("empty").save(tmp_path / "run.png")
