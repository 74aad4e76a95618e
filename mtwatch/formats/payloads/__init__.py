"""Private. MQTT payloads to packets and back; docs/payload.md describes the formats."""

from mtwatch.formats.payloads.decoder import Decoded, Decoder
from mtwatch.formats.payloads.martas import AwaitingHeader
from mtwatch.formats.payloads.miniseed import encode_mseed
from mtwatch.formats.payloads.native import encode_json

__all__ = ["AwaitingHeader", "Decoded", "Decoder", "encode_json", "encode_mseed"]
