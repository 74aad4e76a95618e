import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from mtwatch.model.errors import MtwatchError
from mtwatch.plots.figure import save
from mtwatch.plots.sounding import draw_soundings, plot_soundings
from tests.support.soundings import PERIODS_S, make_sounding, two_dimensional, with_row


def test_points_and_known_earth():
    sounding = make_sounding()
    truth = {"ST62": (np.array(PERIODS_S), two_dimensional(PERIODS_S, 100, 30, 55, 35))}
    rho, phase, tipper = draw_soundings([sounding], truth).axes
    assert_allclose([line.get_ydata()[0] for line in rho.lines[:2]], [100, 30])
    assert_allclose([line.get_ydata()[0] for line in phase.lines[:2]], [55, 35])
    points, _, (bars,) = phase.containers[1]
    assert_allclose(list(points.get_ydata()), np.angle(sounding.z[:, 1, 0], deg=True) + 180)
    assert len(bars.get_segments()) == len(PERIODS_S)
    assert_allclose(list(tipper.containers[3][0].get_ydata()), sounding.tipper[:, 1].imag)


def test_doubtful_points_stand_out_and_wild_ones_do_not_set_the_scale():
    sounding = with_row(make_sounding(outputs=["ex"]), 100.0, "ex", grade="poor")
    sounding = with_row(sounding, 1000.0, "ex", grade="untrustworthy", value=np.array([0, 1e4j]))
    rho = draw_soundings([sounding], {}).axes[0]
    lines = {period: each[0] for each in rho.containers for period in each[0].get_xdata()}
    hollow = {period for period, line in lines.items() if line.get_markerfacecolor() == "white"}
    grey = {period for period, line in lines.items() if np.ptp(to_rgb(line.get_color())) == 0}
    assert (hollow, grey) == ({100, 1000}, {1000})
    assert rho.get_ylim()[1] < 1e4


def test_the_fifth_site_starts_a_new_row():
    figure = draw_soundings([make_sounding(f"S{n}", outputs=[]) for n in range(5)], {})
    places = [axes.get_subplotspec() for axes in figure.axes[::3]]
    corners = [(place.rowspan.start, place.colspan.start) for place in places]
    assert corners == [(0, 0), (0, 1), (0, 2), (0, 3), (3, 0)]


def test_empty_and_tipper_only_sites_say_what_they_lack(tmp_path):
    soundings = [make_sounding("E", outputs=[]), make_sounding("T", outputs=["hz"])]
    plot_soundings(soundings, tmp_path / "sites.svg")
    drawing = (tmp_path / "sites.svg").read_text()
    assert (drawing.count("no impedance"), drawing.count("no tipper")) == (2, 1)


@pytest.mark.parametrize(("name", "magic"), [("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_the_suffix_sets_the_format(tmp_path, name, magic):
    save(Figure(), tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(magic)


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.docx", r"\.png, \.pdf"), ("a", "format"), ("no/a.png", "cannot write")],
)
def test_a_bad_name_is_explained(tmp_path, name, message):
    with pytest.raises(MtwatchError, match=message):
        save(Figure(), tmp_path / name)


def test_no_soundings(tmp_path):
    with pytest.raises(MtwatchError, match="no sounding"):
        plot_soundings([], tmp_path / "a.png")
