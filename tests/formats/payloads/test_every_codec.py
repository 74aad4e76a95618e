"""What holds for every wire format. A new one needs only a row in CODECS."""

from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mtwatch.formats.payloads import Decoder
from mtwatch.formats.payloads.decoder import LARGEST_PAYLOAD_BYTES
from mtwatch.model.errors import InputError
from mtwatch.model.samples import LARGEST_VALUE
from tests.support import formats
from tests.support.damage import damaged
from tests.support.formats import START, START_S, assert_holds, config_of, field, joined


class Codec(NamedTuple):
    source: dict
    topic: str
    encode: Callable  # of values, their start and their rate
    rows: range = range(5)

    def decoder(self, rate_hz=1):
        decoder = Decoder(config_of(rate_hz, self.source))
        if self.source["format"] == "martas":
            decoder.decode("obs/MT_1_0001/meta", formats.MARTAS_HEADER)
        return decoder

    def packets(self, decoder, values, start=START, rate_hz=1):
        topic = self.topic.format(rate=rate_hz)
        return decoder.decode(topic, self.encode(values, start, rate_hz)).packets


CODECS = {
    "json": Codec({"topic": "t", "format": "json"}, "t", formats.json_message),
    "mseed2": Codec({"topic": "t", "format": "mseed"}, "t", formats.mseed2),
    "mseed3": Codec({"topic": "t", "format": "mseed"}, "t", formats.mseed3),
    "martas": Codec(
        {"topic": "obs/+", "format": "martas"}, "obs/MT_1_0001/data", formats.martas_message
    ),
    "impf": Codec(
        {"topic": "impf/aaa/#", "format": "impf"},
        "impf/aaa/{rate}hz/1/xyzs",
        lambda values, start, rate_hz: formats.impf_message(values, start),
        range(3),
    ),
}
each_codec = pytest.mark.parametrize("codec", CODECS.values(), ids=CODECS)


@each_codec
@pytest.mark.parametrize("rate_hz", [1, 10])
def test_values_arrive_at_their_times(codec, rate_hz):
    values = field(150)
    packets = codec.packets(codec.decoder(rate_hz), values, rate_hz=rate_hz)
    assert {packet.site for packet in packets} == {"A"}
    assert_holds(packets, values, rate_hz, codec.rows)


@each_codec
def test_a_missing_sample_moves_no_other(codec):
    values = field(20)
    values[1, 7:9] = np.nan
    assert_holds(codec.packets(codec.decoder(), values), values, rows=codec.rows)


@each_codec
@pytest.mark.parametrize("size", [1, 7, 60])
def test_the_size_and_order_of_messages_do_not_matter(codec, size):
    values, decoder, packets = field(60), codec.decoder(), []
    for first in np.random.default_rng(0).permutation(range(0, 60, size)).tolist():
        start = START + timedelta(seconds=first)
        packets += codec.packets(decoder, values[:, first : first + size], start)
    assert_holds(packets, values, rows=codec.rows)
    assert sum(np.isfinite(p.values).sum() for p in packets) == 60 * len(codec.rows)


@each_codec
def test_a_start_between_samples_is_kept_as_a_lag(codec):
    if codec.source["format"] == "impf":  # it stamps whole seconds
        decoder, rate_hz = codec.decoder(Fraction(1, 4)), 0.25
    else:
        decoder, rate_hz = codec.decoder(), 1
    start = START + timedelta(seconds=0.25 / rate_hz)
    whole = joined(codec.packets(decoder, field(8), start, rate_hz))
    assert whole.first == START_S * rate_hz
    np.testing.assert_allclose(whole.lag[0], 0.25)


@each_codec
def test_another_rate_is_named_and_refused(codec):
    with pytest.raises(InputError, match="rate is 8 Hz, but the config gives A 1 Hz"):
        codec.packets(codec.decoder(), field(16), rate_hz=8)


@each_codec
def test_the_messages_of_other_formats_are_refused(codec):
    for other in CODECS.values():
        if other.source["format"] != codec.source["format"]:
            with pytest.raises(InputError):
                codec.decoder().decode(codec.topic.format(rate=1), other.encode(field(5), START, 1))


@each_codec
@pytest.mark.parametrize(("size", "cause"), [(0, "empty"), (LARGEST_PAYLOAD_BYTES + 1, "16 MiB")])
def test_a_payload_of_no_size_or_past_the_limit_is_refused(codec, size, cause):
    with pytest.raises(InputError, match=cause):
        codec.decoder().decode(codec.topic.format(rate=1), bytes(size))


@each_codec
def test_a_damaged_message_raises_only_our_error_and_harms_no_later_one(codec):
    decoder, topic, values = codec.decoder(), codec.topic.format(rate=1), field(4)

    @settings(max_examples=100)
    @given(damaged(codec.encode(values, START, 1)) | st.binary(max_size=80))
    def feed(payload):
        with suppress(InputError):
            for packet in decoder.decode(topic, payload).packets:
                assert packet.values.shape[0] == 5
                assert not (np.abs(packet.values) > LARGEST_VALUE).any()
        assert_holds(codec.packets(decoder, values), values, rows=codec.rows)

    feed()


@given(damaged(formats.MARTAS_HEADER))
def test_a_damaged_martas_header_raises_only_our_error(header):
    decoder = CODECS["martas"].decoder()
    with suppress(InputError):
        decoder.decode("obs/MT_1_0001/meta", header)
        assert all(packet.site == "A" for packet in CODECS["martas"].packets(decoder, field(3)))


@given(st.text("impf/a+#.019hzpts\0é", max_size=30), st.sampled_from(list(CODECS.values())))
def test_any_topic_raises_only_our_error(topic, codec):
    for whole in (topic, f"mt/{topic}/data", f"impf/aaa/{topic}/1/xyzs", f"obs/{topic}/data"):
        with suppress(InputError):
            packets = codec.decoder().decode(whole, codec.encode(field(2), START, 1)).packets
            assert {packet.site for packet in packets} == {"A"}
