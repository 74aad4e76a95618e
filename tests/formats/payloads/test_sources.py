"""Topics, stations and names, and what is particular to miniSEED, MARTAS and INTERMAGNET."""

import io

import numpy as np
import pytest

from mtwatch.config import parse_config
from mtwatch.formats.payloads import AwaitingHeader, Decoder
from mtwatch.model.errors import ConfigError, InputError
from tests.support import formats
from tests.support.formats import START, assert_holds, config_of, decode, field, joined, mseed2

MARTAS = {"topic": "obs/MT_1_0001", "format": "martas"}
META, DATA = "obs/MT_1_0001/meta", "obs/MT_1_0001/data"
IMPF = {"topic": "impf/aaa/#", "format": "impf"}


@pytest.mark.parametrize(
    ("topic", "cause"), [("mt/a/data", "no site 'a'"), ("other", "no site takes the topic")]
)
def test_an_unknown_topic_is_refused(topic, cause):
    with pytest.raises(InputError, match=cause):
        decode(config_of(), [(topic, formats.json_message(field(1)))])


def test_no_message_matches_two_subscriptions():
    decoder = Decoder(config_of(1, MARTAS, IMPF, {"topic": "impf/aaa/pt1s/1/xyzs"}))
    assert sorted(decoder.topics()) == ["impf/aaa/#", "mt/+/data", DATA, META]
    assert "mt/A/data" in decoder.topics(["A"])


def test_a_site_may_be_several_sensors_in_several_formats():
    values = field(10)
    config = config_of(1, IMPF, {"topic": "adc", "channels": {"ex": "LQ2", "ey": "LQ1"}})
    messages = [
        ("impf/aaa/pt1s/1/xyzs", formats.impf_message(values)),
        ("adc", mseed2(values[3:], codes=["LQ2", "LQ1"])),
    ]
    assert_holds(decode(config, messages), values)


def test_one_topic_of_miniseed_may_serve_several_stations():
    sites = {
        name: {"sample_rate": 1, "sources": [{"topic": "seed/#", "station": station}]}
        for name, station in {"North": "N1", "South": "S1"}.items()
    }
    config = parse_config({"sites": sites})
    payload = mseed2(field(5, 1), station="N1") + mseed2(field(5, 2), station="S1")
    packets = decode(config, [("seed/all", payload)])
    for seed, site in enumerate(sites, 1):
        assert_holds([packet for packet in packets if packet.site == site], field(5, seed))
    with pytest.raises(InputError, match="station 'W1'"):
        decode(config, [("seed/all", mseed2(field(5), station="W1"))])


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (mseed2(field(5), station="B"), "station 'B'"),
        (mseed2(field(5), codes=["LF1"]), "no channel is known as 'LF1'"),
        (mseed2(field(5), codes=["HX1"]), "no channel is known as 'HX1'"),
        (mseed2(field(5)) + mseed2(field(5), location="01"), "both 'LFN' and '01.LFN'"),
        (formats.mseed3(np.ones((1, 1))) * 20_001, "20000 records"),
        (mseed2(field(5))[:-100], "incomplete miniSEED"),
        (formats.mseed3(field(5))[:-1] + b"\1", "damaged"),
    ],
    ids=["other site", "no direction", "odd name", "two sensors", "too many", "cut", "checksum"],
)
def test_records_that_could_be_misread_are_refused(payload, cause):
    with pytest.raises(InputError, match=cause):
        decode(config_of(names="AB"), [("mt/A/data", payload)])


def test_state_of_health_records_are_housekeeping_or_passed_over():
    decoder = Decoder(config_of(1, {"topic": "t", "housekeeping": {"battery_v": "VEP"}}))
    decoded = decoder.decode("t", mseed2(np.array([[12.5, 12.25], [1, 1]]), codes=["VEP", "LCQ"]))
    assert not decoded.packets
    assert [(reading.name, reading.value) for reading in decoded.readings] == [("battery_v", 12.25)]


@pytest.mark.parametrize("encoding", ["STEIM1", "STEIM2"])
def test_steim_records_of_obspy_are_read_and_checked(encoding):
    obspy, counts, file = pytest.importorskip("obspy"), field(2000) * 4, io.BytesIO()
    header = {"station": "A", "channel": "BFN", "sampling_rate": 10, "starttime": START}
    obspy.Trace(counts[0].astype(np.int32), header).write(
        file, "MSEED", encoding=encoding, reclen=512
    )
    payload = bytearray(file.getvalue())
    assert_holds(decode(config_of(10), [("mt/A/data", bytes(payload))]), counts, 10, [0])
    payload[203] ^= 1
    with pytest.raises(InputError, match="Steim check"):
        decode(config_of(10), [("mt/A/data", bytes(payload))])


def test_a_clock_that_states_its_true_rate_shows_as_a_growing_lag():
    payload = formats.mseed3(field(400)[:1], rate_hz=1 / 1.0001)
    whole = joined(decode(config_of(), [("mt/A/data", payload)]))
    np.testing.assert_allclose(whole.lag[0], 1e-4 * np.arange(400), atol=1e-6)


def test_a_martas_header_is_awaited_and_then_survives_a_restart():
    config, data = config_of(1, MARTAS), formats.martas_message(field(3))
    with pytest.raises(AwaitingHeader) as waiting:
        Decoder(config).decode(DATA, data)
    memory = Decoder(config).decode(META, formats.MARTAS_HEADER).remember
    assert waiting.value.key in memory
    assert_holds(Decoder(config, memory).decode(DATA, data).packets, field(3))


def test_a_martas_header_may_stand_in_the_config_until_another_comes():
    config = config_of(1, MARTAS | {"header": formats.MARTAS_HEADER.decode()})
    data = (DATA, formats.martas_message(field(3)) + b";;")
    changed = (META, formats.MARTAS_HEADER.replace(b"100", b"50"))
    assert_holds(decode(config, [data]), field(3))
    assert_holds(decode(config, [changed, data]), 2 * field(3))
    with pytest.raises(ConfigError, match="not a MARTAS header"):
        Decoder(config_of(1, MARTAS | {"header": "x,y,z"}))


@pytest.mark.parametrize(
    ("message", "cause"),
    [((DATA, b"1;" * 20_001), "over 20000 rows"), ((META, b" " * 4097), "over 4096 bytes")],
)
def test_a_martas_message_past_a_limit_is_refused(message, cause):
    with pytest.raises(InputError, match=cause):
        decode(config_of(1, MARTAS), [(META, formats.MARTAS_HEADER), message])


def test_martas_voltages_need_their_units_in_the_config():
    header = formats.MARTAS_HEADER.replace(b"mV/km", b"mV")
    messages = [(META, header), (DATA, formats.martas_message(field(3)))]
    with pytest.raises(InputError, match=r'channels\.ex\] units = "mV" and dipole_m'):
        decode(config_of(1, MARTAS), messages)
    dipoles = {name: {"units": "mV", "dipole_m": 50.0} for name in ("ex", "ey")}
    assert_holds(decode(config_of(1, MARTAS, channels=dipoles), messages), field(3))


@pytest.mark.parametrize(("unit", "angle"), [("degrees", 30.0), ("minutes", 1800.0)])
def test_intermagnet_angles_need_their_unit(unit, angle):
    hdz = formats.impf_message(np.array([[2e4], [angle], [5e4]]), elements="HDZ")
    dif = formats.impf_message(np.array([[angle], [angle], [4e4]]), elements="DIF")
    messages = [("impf/aaa/pt1s/1/hdzs", hdz), ("impf/aaa/pt1s/1/difs", dif)]
    with pytest.raises(InputError, match="angle_unit"):
        decode(config_of(1, IMPF), messages)
    one, other = decode(config_of(1, IMPF | {"angle_unit": unit}), messages)
    np.testing.assert_allclose(one.values[:3, 0] / 1e4, [3**0.5, 1, 5])
    np.testing.assert_allclose(other.values[:3, 0] / 1e4, [3, 3**0.5, 2])


def test_intermagnet_minutes_and_markers():
    payload = b'{"startDate":"2024-03-14T13:00","geomagneticFieldX":[1,99999.0,88888,2]}'
    (packet,) = decode(config_of("1/60", IMPF), [("impf/aaa/pt1m/1/xyzs", payload)])
    assert packet.first * 60 == formats.START_S
    np.testing.assert_array_equal(packet.values[0], [1, np.nan, np.nan, 2])
