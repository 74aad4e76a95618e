"""Messages and files as loggers write them, made from the formats' layouts and not by our code."""

import json
import struct
from datetime import UTC, datetime, timedelta
from fractions import Fraction

import numpy as np
import pytest

from mtwatch.config import parse_config
from mtwatch.formats.payloads import Decoder
from mtwatch.formats.recordings import ReadOptions, read_files
from mtwatch.model.samples import CHANNELS, assemble

START = datetime(2024, 3, 14, 13, 0, tzinfo=UTC)
START_S = int(START.timestamp())
SEED_CODES = ("LFN", "LFE", "LFZ", "LQN", "LQE")


def field(count, seed=0):
    """(5, count) in nT and mV/km. Quarters are exact in text, and in single precision."""
    steps = np.random.default_rng(seed).integers(-9, 10, (5, count)) / 4
    return np.array([[20500.0], [1500], [-43000], [35], [-12]]) + steps.cumsum(axis=1)


def moments(count, rate_hz=1, start=START):
    return [start + timedelta(seconds=float(sample / rate_hz)) for sample in range(count)]


def config_of(rate_hz=1, *sources, names=("A",), **site):
    table = {"sample_rate": str(rate_hz), "sources": list(sources)} | site
    return parse_config({"sites": dict.fromkeys(names, table)})


def decode(config, messages):
    decoder = Decoder(config)
    return [packet for message in messages for packet in decoder.decode(*message).packets]


def read(path, config=None, **options):
    return list(read_files([path], config, ReadOptions(**options)))


def joined(packets):
    first, stop = min(p.first for p in packets), max(p.stop for p in packets)
    assert len({packet.stream for packet in packets}) == 1
    return assemble(packets[0].stream, first, stop, packets)


def assert_holds(packets, values, rate_hz=1, rows=range(5), start_s=START_S):
    """Exactly these rows of `values`, on the grid from `start_s` on, and nothing in the others."""
    whole, expected = joined(packets), np.full(values.shape, np.nan)
    expected[list(rows)] = values[list(rows)]
    assert (whole.rate_hz, whole.first, whole.lag) == (rate_hz, start_s * rate_hz, None)
    np.testing.assert_allclose(whole.values, expected, rtol=1e-15)


def _lists(values):
    return [[None if np.isnan(value) else value for value in row] for row in values.tolist()]


def json_message(values, start=START, rate_hz=1, names=CHANNELS, **keys):
    channels = dict(zip(names, _lists(values), strict=True))
    start = start if isinstance(start, str) else start.isoformat()
    rate = float(rate_hz)
    return json.dumps({"start": start, "sample_rate": rate, "channels": channels} | keys).encode()


def impf_message(values, start=START, elements="XYZ"):
    lists = zip(elements, _lists(values), strict=False)
    fields = {f"geomagneticField{element}": row for element, row in lists}
    return json.dumps({"startDate": f"{start:%Y-%m-%dT%H:%M:%S}"} | fields).encode()


MARTAS_HEADER = (
    b"# MagPyBin MT_1_0001 [x,y,z,var1,var2,sectime] [X,Y,Z,Ex,Ey,ntp time] "
    b"[nT, nT, nT,mV/km,mV/km,none] [100,100,100,100,100,0] 6hLlllll6hL 72\n"
)


def martas_message(values, start=START, rate_hz=1):
    rows = []
    for at, row in zip(moments(values.shape[1], rate_hz, start), values.T, strict=True):
        stamp = [*at.timetuple()[:6], at.microsecond]
        numbers = np.nan_to_num(row, nan=99999) * 100
        rows.append(",".join(map(str, [*stamp, *numbers.astype(int), *stamp])))
    return ";".join(rows).encode()


def _runs(row):
    return np.flatnonzero(np.diff(~np.isnan(row), prepend=False, append=False)).reshape(-1, 2)


def mseed2(values, start=START, rate_hz=1, station="A", codes=SEED_CODES, location=""):
    """Big-endian records of 512 bytes, with blockette 1000 and samples in single precision."""
    rate, records = Fraction(rate_hz), []
    for code, row in zip(codes, values, strict=False):
        for first, stop in _runs(row).tolist():
            for place in range(first, stop, 112):
                at = start + timedelta(seconds=float(place / rate))
                samples = row[place : min(stop, place + 112)].astype(">f4")
                header = f"000001D {station:5}{location:2}{code:3}XX".encode() + struct.pack(
                    ">2H4B2H2h4Bi2H2H4B",
                    *(at.year, at.timetuple().tm_yday, at.hour, at.minute, at.second, 0),
                    *(at.microsecond // 100, samples.size, rate.numerator, -rate.denominator),
                    *(0, 0, 0, 1, 0, 64, 48, 1000, 0, 4, 1, 9, 0),
                )
                records.append((header.ljust(64, b"\0") + samples.tobytes()).ljust(512, b"\0"))
    return b"".join(records)


def _crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


def mseed3(values, start=START, rate_hz=1, station="A"):
    records = []
    for code, row in zip(SEED_CODES, values, strict=False):
        source_id = f"FDSN:XX_{station}__{'_'.join(code)}".encode()
        for first, stop in _runs(row).tolist():
            at, data = start + timedelta(seconds=float(first / rate_hz)), row[first:stop].tobytes()
            before = b"MS\3\0" + struct.pack(
                "<I2H4BdI",
                *(at.microsecond * 1000, at.year, at.timetuple().tm_yday),
                *(at.hour, at.minute, at.second, 5, rate_hz, stop - first),
            )
            after = struct.pack("<2BHI", 1, len(source_id), 0, len(data)) + source_id + data
            records.append(before + struct.pack("<I", _crc32c(before + bytes(4) + after)) + after)
    return b"".join(records)


def table_text(values, heading="time,hx,hy,hz,ex,ey", time="%Y-%m-%dT%H:%M:%SZ", **timing):
    """`time` is a format or a function of the moment."""
    spell = time if callable(time) else lambda at: at.strftime(time)
    rows = zip(moments(values.shape[1], **timing), values.T.tolist(), strict=True)
    lines = [",".join([spell(at), *map(str, row)]).replace("nan", "") for at, row in rows]
    return "".join(f"{line}\n" for line in ([heading] if heading else []) + lines)


def saved(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def iaga_text(values, elements="XYZF", **lines):
    header = {"Format": "IAGA-2002", "IAGA CODE": "AAA", "Data Type": "variation"} | lines
    top = [f" {key:23}{value:45}|" for key, value in header.items()]
    top.append("DATE       TIME         DOY" + "".join(f"      AAA{e}" for e in elements) + "   |")
    for at, row in zip(
        moments(values.shape[1]), np.nan_to_num(values[:3].T, nan=99999), strict=True
    ):
        top.append(f"{at:%F %T.000 %j}   " + "".join(f"{v:10.2f}" for v in (*row, 88888)))
    return "\n".join([*top, ""])


def lemi_text(values):
    rows = (
        f"{at:%Y %m %d %H %M %S} {hx:9.3f} {hy:9.3f} {hz:9.3f}  21.50  18.25 {ex:9.3f} {ey:9.3f} "
        "    1.000     2.000 12.75 150.0 3430.00000 S 13845.00000 E 11 2 0\r\n"
        for at, (hx, hy, hz, ex, ey) in zip(moments(values.shape[1]), values.T, strict=True)
    )
    return "".join(rows)


def ats_bytes(millivolts, name="Ex", north_m=50.0, east_m=0.0, start_s=START_S):
    header = bytearray(1024)
    struct.pack_into("<HHIfId", header, 0, 1024, 80, millivolts.size, 1.0, start_s, 0.25)
    struct.pack_into("<B2s6sH", header, 37, 1, name.encode(), b"MFS06e", 26)
    struct.pack_into("<6f", header, 48, -north_m / 2, -east_m / 2, 0, north_m / 2, east_m / 2, 0)
    struct.pack_into("<3i", header, 96, -34 * 3_600_000, 138 * 3_600_000, 15000)
    header[336:337] = b"A"
    return bytes(header) + (millivolts * 4).astype("<i4").tobytes()


def save_atss(folder, row, name="Ex", **keys):
    path = saved(folder / "A" / "run_001" / f"084_ADU-07e_C00_T{name}_1Hz.atss", row.tobytes())
    header = {"datetime": f"{START:%FT%T}", "units": "mV/km"} | keys
    saved(path.with_suffix(".json"), json.dumps(header))
    return path


def save_mth5(path, stations):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file.attrs["file.type"] = "MTH5"
        for station, values in stations.items():
            for name, row in zip(CHANNELS, values, strict=True):
                place = f"Experiment/Surveys/s/Stations/{station}/001/{name}"
                kind, unit = ("Magnetic", "nanotesla") if "h" in name else ("Electric", "mV/km")
                about = {"mth5_type": kind, "units": unit, "sample_rate": 1.0}
                attributes = file.create_dataset(place, data=row).attrs
                attributes.update(about | {"time_period.start": START.isoformat()})
    return path


def rows_text(values, delimiter=" "):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in values.T.tolist())


def usgs_text(values, frame="geographic"):
    settings = "".join(
        f"{n:<8}{name.title():<6}{'ZEN24':<12}{9.0 + 90 * ('y' in name):7.1f}{50.0:14.1f}\n"
        for n, name in enumerate(CHANNELS, 1)
    )
    return (
        "SurveyID: S\nSiteID: A\nRunID: Aa\nSiteLatitude: -34.50000\nSiteLongitude: 138.75000\n"
        f"SiteElevation: 150.00\nAcqStartTime: {START:%FT%T} UTC\nAcqSmpFreq: 1.000\n"
        f"AcqNumSmp: {values.shape[1]}\nNchan: 5\nChannel coordinates relative to {frame} north\n"
        f"ChnSettings:\nChnNum ChnID InstrumentID Azimuth Dipole_Length\n{settings}"
        "MissingDataFlag: 1.000e+09\nDataSet:\n   Hx   Hy   Hz   Ex   Ey\n"
    ) + rows_text(np.nan_to_num(values, nan=1e9))
