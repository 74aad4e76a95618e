import json
from datetime import timedelta
from fractions import Fraction

import numpy as np
import pytest

from mtwatch.formats.payloads import Decoder, encode_json, encode_mseed
from mtwatch.model.errors import InputError
from mtwatch.model.samples import Packet, Reading
from tests.support.formats import START, START_S, assert_holds, config_of, decode, field, joined
from tests.support.formats import json_message as message

TOPIC = "mt/A/data"
GOOD = {"start": "2024-03-14T13:00:00Z", "sample_rate": 1, "channels": {"hx": [1.5]}}


@pytest.mark.parametrize("encode", [encode_json, encode_mseed])
@pytest.mark.parametrize("rate_hz", ["1/60", "1", "150", "976.5625", "24000"])
@pytest.mark.parametrize("scale", [4, 1, np.pi], ids=["integers", "singles", "doubles"])
def test_what_we_publish_comes_back_exactly(encode, rate_hz, scale):
    values, rate = field(50) * scale, Fraction(rate_hz)
    values[2], values[0, 10:13] = np.nan, np.nan
    sent = Packet("A", rate, int(START_S * rate) + 7, values)
    back = joined(decode(config_of(rate_hz), [(TOPIC, encode(sent))]))
    assert (back.rate_hz, back.first, back.lag) == (rate, sent.first, None)
    np.testing.assert_array_equal(back.values, values)


@pytest.mark.parametrize(
    "payload",
    [
        message(field(3), names=["Bx", "BY", "h_z", "Ex", "EY"]),
        message(field(3), "2024-03-14 22:30:00+09:30"),
        message(field(3), "2024-03-14T13:00:00"),
        message(field(3), serial=17).replace(b"start", b"Start"),
        message(field(3)).decode().encode("utf-8-sig"),
        message(field(3)).decode().encode("utf-16"),
    ],
)
def test_other_spellings_mean_the_same(payload):
    assert_holds(decode(config_of(), [(TOPIC, payload)]), field(3))


def test_pythons_nan_is_a_missing_sample():
    payload = json.dumps(GOOD | {"channels": {"hx": [1.0, float("nan"), 2.0]}}).encode()
    (packet,) = decode(config_of(), [(TOPIC, payload)])
    np.testing.assert_array_equal(packet.values[0], [1, np.nan, 2])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"start": 1710421200}, '"start" is missing or not text'),
        ({"start": "14/03/2024"}, "is not a time"),
        ({"sample_rate": True}, "is not a sample rate"),
        ({"sample_rate": 0}, "is not a sample rate"),
        ({"units": "V/m"}, "has no effect in a message"),
        ({"channels": {"hx": [1, True]}}, r"'hx'\[1\] is True"),
        ({"channels": {"hx": ["1.5"]}}, r"'hx'\[0\] is '1.5'"),
        ({"channels": {"hx": 1.5}}, "not a list"),
        ({"channels": {"hx": []}}, "holds no samples"),
        ({"channels": {"hx": [1e20]}}, "no instrument gives"),
        ({"channels": {"hx": [1], "Bx": [2]}}, "both 'hx' and 'Bx' would be hx"),
        ({"channels": {"hx": [1], "e1": [2]}}, "known as 'e1'.*with topic = 'mt/A/data'"),
        ({"housekeeping": {"battery_v": "12"}}, "send a number or null"),
        ({"channels": {f"c{n}": [1] for n in range(65)}}, "over 64 channels"),
        ({"channels": {"c" * 257: [1]}}, "over 256 characters"),
    ],
)
def test_a_wrong_message_is_refused_with_its_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        decode(config_of(), [(TOPIC, json.dumps(GOOD | change).encode())])


@pytest.mark.parametrize(
    ("start", "unit", "cause"),
    [(b"", b"[", "over 256 lists and objects"), (b"[", b"1,", "over 2000000 values")],
)
def test_json_past_a_limit_is_refused_before_it_is_parsed(start, unit, cause):
    with pytest.raises(InputError, match=cause):
        decode(config_of(), [(TOPIC, start + unit * 2_100_000)])


def test_housekeeping_may_come_alone():
    payload = json.dumps({"start": GOOD["start"], "housekeeping": {"battery_v": 12.4}}).encode()
    decoded = Decoder(config_of()).decode(TOPIC, payload)
    assert (decoded.packets, decoded.readings) == ([], [Reading("A", "battery_v", START_S, 12.4)])


@pytest.mark.parametrize("offset_s", [0, 0.3, 0.5])
def test_jitter_of_single_samples_makes_no_gap_and_no_double(offset_s):
    late_s = np.arange(300) + offset_s + np.random.default_rng(1).uniform(-0.2, 0.2, 300)
    messages = [(TOPIC, message(field(1), START + timedelta(seconds=s))) for s in late_s]
    packets = decode(config_of(), messages)
    assert set(np.diff([packet.first for packet in packets])) == {1}
    times_s = [p.first - START_S + (0 if p.lag is None else p.lag[0, 0]) for p in packets]
    np.testing.assert_allclose(times_s, late_s, atol=0.01)


def test_a_sources_own_marker_is_a_missing_sample():
    values = field(3)
    values[3, 1] = -9999
    config = config_of(1, {"topic": TOPIC, "missing_values": [-9999.0]})
    packets = decode(config, [(TOPIC, message(values))])
    assert_holds(packets, np.where(values == -9999, np.nan, values))
