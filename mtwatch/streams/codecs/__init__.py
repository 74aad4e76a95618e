"""Private. MQTT payloads to packets and back; docs/payload.md describes the formats."""

from mtwatch.streams.codecs.decoder import Decoded, Decoder
from mtwatch.streams.codecs.martas import AwaitingHeader
from mtwatch.streams.codecs.miniseed import encode_mseed
from mtwatch.streams.codecs.native import encode_json

__all__ = ["AwaitingHeader", "Decoded", "Decoder", "encode_json", "encode_mseed"]
