import sys
from dataclasses import replace

import numpy as np
import pytest

from mtwatch.config.inversion import Inversion
from mtwatch.inversion.external_program import invert_with_program
from mtwatch.inversion.impedance import Impedance
from mtwatch.inversion.joint import gather
from mtwatch.inversion.models import invert_site, without_culled
from mtwatch.model.errors import InputError
from mtwatch.simulator import Earth
from tests.support.earths import PERIODS_S, exact_sounding, resistivity_at
from tests.support.soundings import with_row

EXACT = Impedance.of(exact_sounding())


def spoilt(sounding, n=12):
    period_s = sounding.period_s[n]
    return with_row(sounding, period_s, "ex", value=3 * sounding.response(period_s, "ex").value)


@pytest.mark.parametrize("response", ["det", "xy", "yx"])
def test_a_buried_conductor_is_found(response):
    model = invert_site(EXACT, response, 0.025)
    found = resistivity_at([500, 4000, 40000], model.layers.depth_m, model.layers.resistivity_ohm_m)
    assert np.log10(found) == pytest.approx([2, 1, 3], abs=0.25)
    assert (model.culled, model.warnings) == ([], ())


def test_each_response_sees_its_own_axis_and_the_phase_tensor_warns():
    earth = Earth.anisotropic([100, 1000], [100, 10], [3000])
    models = {r: invert_site(Impedance.of(exact_sounding(earth)), r, 0.025) for r in ("xy", "yx")}
    deep = [
        resistivity_at(2e4, m.layers.depth_m, m.layers.resistivity_ohm_m) for m in models.values()
    ]
    assert deep == pytest.approx([1000, 10], rel=0.3)
    assert "2-D, not 1-D" in models["xy"].warnings[0]


def test_galvanic_distortion_of_a_layered_earth_is_no_cause_to_warn():
    distorted = replace(EXACT, z=np.array([[1.2, 0.4], [-0.2, 0.7]]) @ EXACT.z)
    assert invert_site(distorted, "det", 0.025).warnings == ()


def test_a_reversed_channel_is_named_and_gives_the_same_model():
    model = invert_site(replace(EXACT, z=EXACT.z * [[1], [-1]]), "det", 0.025)
    expected = invert_site(EXACT, "det", 0.025).layers.resistivity_ohm_m
    assert model.layers.resistivity_ohm_m == pytest.approx(expected)
    assert "Zyx is 180 degrees" in model.warnings[0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"z": EXACT.z * np.nan}, "no impedance"),
        ({"z": EXACT.z * [[1], [np.nan]]}, "the xy response has enough"),
        ({"z_err": EXACT.z_err * 100}, "error smaller than"),
        ({"z": EXACT.z * PERIODS_S[:, None, None]}, "sensors' responses"),
        ({"z": EXACT.z * 1e6}, "check the gains"),
    ],
)
def test_what_cannot_be_inverted_is_refused_with_its_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        invert_site(replace(EXACT, **changes), "det", 0.025)


def test_untrustworthy_rows_are_left_out():
    sounding = with_row(spoilt(exact_sounding()), PERIODS_S[12], "ex", grade="untrustworthy")
    model = invert_site(Impedance.of(sounding), "det", 0.025)
    assert PERIODS_S[12] not in model.fit.data.period_s
    assert "untrustworthy" in model.warnings[0]


@pytest.mark.parametrize(("response", "gone"), [("det", ["ex", "ey"]), ("xy", ["ex"]), ("yx", [])])
def test_culled_rows_can_be_left_out_of_a_copy(response, gone):
    sounding = spoilt(exact_sounding())
    kept = without_culled(sounding, Inversion(response=response))
    missing = [(row.period_s, row.output) for row in kept.responses if not row.available]
    assert missing == [(PERIODS_S[12], output) for output in gone]
    assert np.isfinite(sounding.z).all()


HALF_SPACE_PROGRAM = """
import csv, pathlib, statistics, sys
folder = pathlib.Path(sys.argv[-1])
rows = list(csv.DictReader(open(folder / "data.csv")))
mean = statistics.mean(float(r["value"]) for r in rows if r["use"] == "1" and "rho" in r["element"])
lines = [
    f"{r['element']},{r['site']},{float(r['period_s']):.5g},{mean if 'rho' in r['element'] else 45}"
    for r in reversed(rows)
]
model = f"A,0,{10**mean}"
FAULT
(folder / "predicted.csv").write_text("\\n".join(["element,site,period_s,value", *lines]))
(folder / "model.csv").write_text("site,depth_m,resistivity_ohm_m\\n" + model)
"""


def run_program(fault=""):
    impedance = Impedance.of(spoilt(exact_sounding(Earth.half_space(50))))
    command = [sys.executable, "-I", "-S", "-c", HALF_SPACE_PROGRAM.replace("FAULT", fault)]
    return invert_with_program(command, gather([impedance], ["xy"], 0.025))


def test_the_loop_wraps_an_outside_program(capfd):
    (model,) = run_program("print('chatter')")
    assert model.culled == [(PERIODS_S[12], "rho_xy")]
    assert model.layers.resistivity_ohm_m == pytest.approx([50])
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("sys.exit(3)", "status 3"),
        ("sys.exit(0)", "wrote no predicted.csv"),
        ("lines.pop()", "lacks rho_xy of A at 0.01 s"),
        ("lines[0] = 'rho_xy,A,1,nan'", "line 2 .* not a finite number"),
        ("model = 'B,0,1'", "'B' is not in sites.csv"),
    ],
)
def test_a_faulty_program_is_told_its_fault(fault, cause):
    with pytest.raises(InputError, match=cause):
        run_program(fault)
