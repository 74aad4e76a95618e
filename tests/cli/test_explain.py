import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from mtwatch.cli.main import build_app
from mtwatch.config import Estimate
from mtwatch.estimation.explanation import explain
from mtwatch.kernels.stages import KEPT
from mtwatch.model.errors import ConfigError
from mtwatch.plots.events import draw_events
from mtwatch.simulator import simulate
from tests.support.recordings import record


@pytest.fixture(scope="module")
def survey():
    made = simulate("A", 8192, rate_hz=2, seed=1)
    made.add_near_field("A", 20, [(2000, 5000)], direction_deg=40)
    made.add_gap("A", 0, 8192, ["ex"])
    return made


def explained(survey, period_s, output=None):
    return explain(*record(survey, 9), [], survey.rate_hz, "auto", Estimate(), period_s, output)


def test_the_plot_shows_the_noise_as_rejected_where_and_when_it_was(survey):
    found = explained(survey, 2.1)
    assert (found.response.period_s, found.response.output) == (2.0, "ey")
    sample = found.time_s * 2 - survey.first
    noisy = (sample > 2040) & (sample < 4960)
    assert np.all(found.stage[noisy] != KEPT)
    assert_allclose(found.direction_deg[noisy], 40, atol=6)

    _, zyy, in_time, _ = draw_events(found).axes
    kept, *rejected = in_time.lines
    assert len(kept.get_xdata()) == found.response.counts.used
    assert sum(len(line.get_xdata()) for line in rejected) == np.sum(found.stage != KEPT)
    assert_allclose(kept.get_xdata()[0] * 86400, survey.first / 2, rtol=0, atol=60)
    truth = survey.earths["A"].impedance(2.0)[0, 1, 1]
    assert_allclose(np.median(zyy.lines[0].get_xydata(), axis=0) @ [1, 1j], truth, rtol=0.05)


@pytest.mark.parametrize(
    ("period_s", "output", "words"),
    [
        (2, "ex", "no usable ex; use --output ey or hz"),
        (0.1, "ey", "give a --period from 2 to 724"),
        (float("nan"), "ey", "no band near nan"),
        (700, "hz", "more recording"),
    ],
)
def test_what_cannot_be_explained_is_named(survey, period_s, output, words):
    with pytest.raises(ConfigError, match=words):
        explained(survey, period_s, output)


def test_the_command_explains_what_process_stored(tmp_path, monkeypatch):
    survey = simulate("A", 3072, seed=2)
    times = np.datetime_as_string((survey.first + np.arange(3072)).astype("datetime64[s]"))
    rows = (
        f"{t}Z,{','.join(map(str, v))}\n" for t, v in zip(times, survey.values["A"].T, strict=True)
    )
    monkeypatch.chdir(tmp_path)
    (tmp_path / "A.csv").write_text("time,hx,hy,hz,ex,ey\n" + "".join(rows))
    (tmp_path / "mtwatch.toml").write_text("[sites.A]\nsample_rate = 1.0\n")

    def run(*words):
        return CliRunner().invoke(build_app(words[0]), words, catch_exceptions=False).stdout

    stored = json.loads(run("process", "A.csv", "--json"))["sites"]["A"]
    text = run("explain", "A", "--period", "9", "--output", "ey", "--plot", "events.svg")
    real, imaginary = stored["z"][stored["period"].index(8)][1][0]
    assert "A, ey at 8 s" in text and f"{real:.4g} {imaginary:+.4g}i" in text
    assert "Zyx" in (tmp_path / "events.svg").read_text()
