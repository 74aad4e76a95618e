"""CPU time to decode messages and to read files. Usage: python -m benchmarks.reading"""

import tempfile
import time
from fractions import Fraction
from pathlib import Path

import numpy as np
from pymseed import DataEncoding, MS3Record

from mtwatch.config import parse_config
from mtwatch.formats.payloads import Decoder, encode_json, encode_mseed
from mtwatch.formats.recordings import ReadOptions, read_files
from mtwatch.model.samples import CHANNELS, Packet

START_S = 1_709_251_200
SITES = 100
ROWS = 2 * 86400
RANDOM = np.random.default_rng(0)


def least_s(work):
    times_s = []
    for _ in range(3):
        began_s = time.process_time()
        work()
        times_s.append(time.process_time() - began_s)
    return min(times_s)


def decoding_s(rate_hz, encode, seconds):
    """For all sites, each sending a message a second."""
    config = parse_config({"sites": {f"S{n}": {"sample_rate": rate_hz} for n in range(SITES)}})
    messages = []
    for second in range(START_S, START_S + seconds):
        for site in config.sites:
            counts = np.rint(RANDOM.normal(0, 300, (5, rate_hz)).cumsum(axis=1))
            values = counts if encode is short_records else counts / 1000
            packet = Packet(site, Fraction(rate_hz), second * rate_hz, values)
            messages.append((f"mt/{site}/data", encode(packet)))
    decoder = Decoder(config)
    return least_s(lambda: [decoder.decode(*message) for message in messages]) / seconds


def short_records(packet):
    """miniSEED 2 as seismic digitisers send it."""
    records = []
    for code, values in zip(("F_N", "F_E", "F_Z", "Q_N", "Q_E"), packet.values, strict=True):
        record = MS3Record(reclen=512, encoding=DataEncoding.STEIM2)
        record.formatversion, record.sourceid = 2, f"FDSN:XX_{packet.site}__F_{code}"
        record.samprate = float(packet.rate_hz)
        record.starttime = int(packet.first / packet.rate_hz * 10**9)
        records += record.generate(values.astype(np.int32), "i")
    return b"".join(records)


def reading_s(heading, stamps, delimiter=",", mark="."):
    values = RANDOM.normal(0, 100, (ROWS, 5)).tolist()
    numbers = (delimiter.join(f"{value:.5f}" for value in row).replace(".", mark) for row in values)
    rows = map(delimiter.join, zip(stamps, numbers, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "A.csv")
        path.write_text("\n".join([delimiter.join([*heading, *CHANNELS]), *rows, ""]))
        return least_s(lambda: list(read_files([path], None, ReadOptions())))


def main():
    print(f"One-sample JSON message: {decoding_s(1, encode_json, 20) / SITES * 1e6:.0f} us")
    kinds = {"JSON": encode_json, "miniSEED 3": encode_mseed, "miniSEED 2, 512 B": short_records}
    for name, encode in kinds.items():
        print(f"{SITES} sites at 1024 Hz, {name}: {decoding_s(1024, encode, 2):.1%} of a core")
    seconds = np.arange(START_S, START_S + ROWS)
    iso = np.datetime_as_string(seconds.astype("datetime64[s]")).tolist()
    german = [f"{text[8:10]}.{text[5:7]}.{text[:4]};{text[11:]}" for text in iso]
    for name, arguments in {
        "ISO times": (["time"], [text + "Z" for text in iso]),
        "epoch times": (["time"], seconds.astype(str).tolist()),
        "a date column and decimal commas": (["date", "time"], german, ";", ","),
    }.items():
        print(f"Two days at 1 Hz, {name}: {reading_s(*arguments):.2f} s")


if __name__ == "__main__":
    main()
