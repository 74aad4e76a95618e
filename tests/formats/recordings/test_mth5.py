"""What an MTH5 file states. Filters are held against mt_metadata's own reading of them."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtwatch.model.errors import InputError
from tests.support.drafts import drafted, raw_per_field
from tests.support.formats import START_S, assert_holds, config_of, field, read, save_mth5

h5py = pytest.importorskip("h5py")

VALUES, SURVEY = field(20), "Experiment/Surveys/s"


def save(folder, station=(), filters=(), **channels):
    """With further attributes. `filters` has those of each, by its kind and name."""
    path = save_mth5(folder / "x.h5", {"A": VALUES})
    with h5py.File(path, "a") as file:
        file[f"{SURVEY}/Stations/A"].attrs.update(station)
        for name, attributes in channels.items():
            file[f"{SURVEY}/Stations/A/001/{name}"].attrs.update(attributes)
        for place, attributes in dict(filters).items():
            file.create_group(f"{SURVEY}/Filters/{place}").attrs.update(attributes)
    return path


def listing(*names, applied=True):
    stages = ({"name": name, "applied": applied, "stage": n} for n, name in enumerate(names, 1))
    return {"filters": json.dumps([{"applied_filter": stage} for stage in stages])}


def test_every_kind_of_filter_means_what_mt_metadata_takes_it_for(tmp_path, caplog):
    filters = pytest.importorskip("mt_metadata.timeseries.filters")
    groups = pytest.importorskip("mth5.groups")
    volts, counts = {"units_in": "V", "units_out": "V"}, {"units_in": "count", "units_out": "count"}
    table = {"frequencies": [0.01, 0.1, 1], "amplitudes": [1, 0.9, 0.5], "phases": [0, -0.3, -1]}
    roots = {"poles": [-1 + 2j, -1 - 2j], "zeros": [0], "normalization_factor": 3}
    stages = [
        filters.PoleZeroFilter(name="coil", gain=2, units_in="nT", units_out="V", **roots),
        filters.FrequencyResponseTableFilter(name="board", **table, **volts),
        filters.CoefficientFilter(name="counts/v", gain=-4e5, units_in="V", units_out="count"),
        filters.FIRFilter(
            name="fir", coefficients=[1, 2, 1], decimation_input_sample_rate=4, **counts
        ),
        filters.TimeDelayFilter(name="late", delay=0.3, **counts),
    ]
    expected = np.prod([stage.complex_response(np.array([0.1])) for stage in stages])
    path = save(tmp_path, hx={"units": "digital counts"} | listing(*(s.name for s in stages)))
    with h5py.File(path, "a") as file:
        group = groups.FiltersGroup(file.create_group(f"{SURVEY}/Filters"))
        for stage in stages:
            group.add_filter(stage)
    config, _ = drafted(tmp_path, path)
    assert_allclose(raw_per_field(config.sites["A"], "hx", 0.1), expected, rtol=1e-6)
    assert_holds(read(path, config), VALUES)
    assert not caplog.text
    read(path, config_of(channels={"hx": {"gain": 2.0}}))
    assert "states a gain, delay or response for sites.A.channels.hx" in caplog.text


ADC = {"coefficient/adc": {"gain": 100.0, "units_in": "millivolts", "units_out": "count"}}
OLD = {"filter.name": np.array([b"adc"])}


@pytest.mark.parametrize(
    ("keys", "expected", "remark"),
    [
        (listing("adc") | {"units": "counts"}, 5, ""),
        (OLD | {"filter.applied": [False], "units": "counts"}, 5, ""),
        (OLD | {"filter.applied": [True]}, 1, "taken as removed already"),
        (listing("adc", applied=False), 1, "not marked as applied"),
        (listing("adc"), np.nan, "lead from mV to counts, but its samples are in mV/km"),
        (listing("absent"), np.nan, "which the file does not hold"),
    ],
)
def test_flags_and_units_say_which_filters_are_in_the_samples(keys, expected, remark, tmp_path):
    config, text = drafted(tmp_path, save(tmp_path, filters=ADC, ex={"dipole_length": 50} | keys))
    assert_allclose(raw_per_field(config.sites["A"], "ex", 0.1), expected)
    assert remark in text and ("# To c" in text) == bool(remark)


MAGNETIC = {"orientation.reference_frame": "geomagnetic", "location.declination.value": 20.0}


@pytest.mark.parametrize(
    ("station", "x", "y", "expected"),
    [
        (MAGNETIC, {}, {}, [20, 110]),
        (MAGNETIC | {"orientation.reference_frame": "geographic"}, {}, {}, [0, 90]),
        (MAGNETIC, {"translated_azimuth": -20}, {"translated_azimuth": 70}, [0, 90]),
        ({}, {"measurement_azimuth": 270}, {"measurement_azimuth": 0}, [270, 0]),
    ],
)
def test_azimuths_are_from_true_north(station, x, y, expected, tmp_path, caplog):
    config, _ = drafted(tmp_path, path := save(tmp_path, station, ex=x, ey=y))
    found = [config.sites["A"].azimuth_deg(name, START_S) % 360 for name in ("ex", "ey")]
    assert found == expected and read(path, config) and not caplog.text


def test_a_declination_that_the_config_lacks_is_reported(tmp_path, caplog):
    read(save(tmp_path, MAGNETIC), config_of())
    (line,) = caplog.messages
    assert "it states sites.A.declination_deg = 20; the config differs" in line


@pytest.mark.parametrize(("tilt_deg", "sign"), [(90, 1), (0, 1), (-90, -1), (180, -1)])
def test_a_vertical_sensor_may_point_up(tilt_deg, sign, tmp_path):
    config, _ = drafted(tmp_path, save(tmp_path, hz={"measurement_tilt": tilt_deg}))
    assert raw_per_field(config.sites["A"], "hz", 0.1) == sign


def test_a_tilt_or_an_end_that_is_not_used_is_reported(tmp_path, caplog):
    keys = {"measurement_tilt": 12, "time_period.end": "2024-03-14T14:00:00Z"}
    read(save(tmp_path, hx=keys), config_of())
    assert "tilted by 12 degrees" in caplog.text and "states an end" in caplog.text


def test_stations_of_one_name_in_two_surveys_are_two_sites(tmp_path):
    path = save_mth5(tmp_path / "x.h5", {"A": VALUES, "B": VALUES})
    with h5py.File(path, "a") as file:
        file.copy(f"{SURVEY}/Stations/A", file.create_group("Experiment/Surveys/t/Stations"))
    config, _ = drafted(tmp_path, path)
    assert {packet.site for packet in read(path, config)} == {"s_A", "t_A", "B"}
    with pytest.raises(InputError, match="several stations"):
        read(path, config_of())
