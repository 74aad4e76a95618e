import tomllib

import pytest

from mtwatch.config import Estimate, parse_config
from mtwatch.config.buffers import affordable_windows
from mtwatch.model.errors import ConfigError
from mtwatch.model.timebase import parse_time


def site(lines):
    return parse_config(tomllib.loads(f"[sites.A]\nsample_rate = 1\n{lines}")).sites["A"]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ('channels.ex.units = "mV"', "channels.ex: values in mV need the dipole's length"),
        ("channels.ex.dipole_m = 50", "dipole_m would have no effect"),
        ('channels.hx.units = "mV"', "nothing turns nT into mV"),
        ('channels.ex.units = "nT"', "nothing turns mV/km into nT"),
        ('channels.hx.units = "gauss"', "'gauss' is not a unit"),
        ('channels.hx.response = {units = "mV/nT"}', "add the units of the samples"),
        ('channels.hx.response = {units = "counts/V"}', "nothing turns nT into V"),
        ("channels.hx.response = {rates = [8]}", "no response has 1 Hz"),
        ("channels.hx.response = {table = [[2, 1, 0], [1, 1, 0]]}", "rising frequencies"),
        ("channels.ex.azimuth_deg = 80", "ex and ey lie within 15 degrees"),
        ("channels.hz.azimuth_deg = 0", "hz has no azimuth_deg"),
        ("channels.hx.gain = 0", "other than zero"),
        ('channels.ey.changes = [{at = 2024-03-01, units = "V"}]', "ey from 2024-03-01T00:00:00Z"),
        ('channels.ey.changes = [{at = "1/3/2024"}]', "is not a time"),
        ("channels.ey.changes = [{gain = 2}]", "at: this key is required"),
        ("channels.ey.dipole = 50", "did you mean dipole_m"),
    ],
)
def test_a_setup_that_cannot_be_right_is_refused(lines, cause):
    with pytest.raises(ConfigError, match=cause):
        site(lines)


def test_changes_carry_on_in_order_of_time():
    found = site(
        'channels.ex = {units = "uV", dipole_m = 50, changes = ['
        "{at = 2024-03-02T02:00:00+02:00, gain = -1}, {at = 2024-03-01, dipole_m = 100}]}"
    )
    times = ("2024-02-29T23:59:59", "2024-03-01T00:00:00", "2024-03-02T00:00:00")
    scales = [found.setup("ex", parse_time(time)).raw_per_field("ex", 1) for time in times]
    assert scales == pytest.approx([50, 100, -100])


@pytest.mark.parametrize(
    ("count", "rate", "keys", "windows"),
    [
        (10, 1024, {}, 8192),
        (100, 1024, {}, 2048),
        (1000, 1, {}, 512),
        (1000, 1, {"buffer_windows": 8192}, 8192),
    ],
)
def test_a_large_array_keeps_fewer_windows_unless_told_otherwise(count, rate, keys, windows):
    one = parse_config({"sites": {"A": {"sample_rate": rate}}}).sites["A"]
    assert affordable_windows([one] * count, Estimate(**keys)) == windows


def test_sites_compare_and_hash_by_their_keys():
    lines = "channels.ex.changes = [{at = 2024-03-01, gain = %d}]"
    assert len({site(lines % 2), site(lines % 2), site(lines % 3)}) == 2
