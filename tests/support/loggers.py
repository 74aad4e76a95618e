"""Loggers' own binary files, made from their layouts and not by our code."""

import json
import struct
from datetime import timedelta

import numpy as np
import pytest

from tests.support.formats import START, START_S, moments, saved

GPS_AHEAD_S = 18
GPS_S = START_S + GPS_AHEAD_S
SOCKETS = ("H2", "E1", "H1", "H3", "E2")  # by channel number, as a real MTU-5C has them


def three_bytes(counts, order):
    whole = np.ascontiguousarray(counts, f"{order}i4").reshape(-1, 1).view(np.uint8)
    return whole[:, 1:] if order == ">" else whole[:, :3]


def save_phoenix(folder, body, rate_hz=150, channel=0, sequence=2, version=3, kind=2, start_s=None):
    """By default the second file of a recording, whose samples begin at START."""
    header, start_s = bytearray(128), GPS_S - 360 if start_s is None else start_s
    keys = (kind, version, 128, b"MTU-5C", b"10128", start_s, channel, sequence, 360)
    struct.pack_into("<BBH8s8sIBIH8s", header, 0, *keys, b"BCM01-I ")
    struct.pack_into("<8BHbB", header, 51, 4, 3, 0, 0, 0, 0, 0, 0, rate_hz, 0, 4)  # a gain of 4
    struct.pack_into("<3f", header, 71, 138.75, -34.5, 150)
    suffix = "bin" if kind == 1 else f"td_{'24k' if rate_hz > 150 else rate_hz}"
    body = body if isinstance(body, bytes) else body.astype("<f4").tobytes()
    name = f"10128_{start_s:X}_{channel}_{sequence:08X}.{suffix}"
    return saved(folder / str(channel) / name, bytes(header) + body)


def save_recmeta(folder, **keys):
    coil, dipole = {"lp": 10000, "type_name": "MTC-150"}, {"lp": 1000, "length1": 30, "length2": 20}
    chans = [
        {"tag": tag} | (dipole if tag[0] == "E" else coil | {"serial": 500 + int(tag[1])})
        for tag in SOCKETS
    ]
    document = {
        "instid": "10128",
        "start": GPS_S - 360,
        "layout": {"Station_Name": "A"},
        "chconfig": {"chans": chans},
        "channel_map": {"mapping": [{"idx": n, "tag": tag} for n, tag in enumerate(SOCKETS)]},
    }
    return saved(folder / "recmeta.json", json.dumps(document | keys))


def phoenix_calibration(kind, tables, **keys):
    """`tables` has, by socket, pairs of a highest frequency and a response as a function."""

    def table(highest_hz, response):
        frequency_hz = np.geomspace(1e-5, highest_hz, 120)
        value = response(frequency_hz) + 0j * frequency_hz
        columns = (frequency_hz, np.abs(value), np.angle(value, deg=True))
        return dict(zip(("freq_Hz", "magnitude", "phs_deg"), map(list, columns), strict=True))

    data = [{"tag": tag, "chan_data": [table(*t) for t in own]} for tag, own in tables.items()]
    return json.dumps({"file_type": f"{kind} calibration", "cal_data": data} | keys)


def z3d_bytes(seconds, *records, gain=1):
    """`seconds` has the samples that follow each stamp, by its time after the start."""
    week, week_s = divmod(GPS_S - 315_964_800, 604_800)
    texts = (
        f"Header\nA/D Rate = 256\nA/D Gain = {gain}\nLat = 0.5\nLong = -2.0\nGpsWeek = {week}\n",
        "Schedule\nSchedule.Date = 2024-03-14\nSchedule.Time = 13:00:16\n",
        *(f"Metadata Record\n{record}" for record in records),
    )
    data = b"".join(f"\n\n\nGPS Brd339 {text}".encode().ljust(512, b"\0") for text in texts)
    for second, counts in seconds.items():
        stamp = struct.pack("<3i", 2**31 - 1, -(2**31), (week_s + second) * 1024)
        data += stamp.ljust(64, b"\0") + counts.astype("<i4").tobytes()
    return data


def save_mtu5a(folder, records, rate_hz=15):
    """`records` has counts (5, n) in the order ex ey hx hy hz, by their second after the start."""
    table = {"SITE": "A", "LATG": "3430.000,S", "LNGG": "13845.000,E", "HXSN": "COIL1693"}
    table |= {"EXLN": 50.0, "EYLN": 80.0, "EAZM": 10.0, "HAZM": 0.0, "DECL": 7.0, "FSCV": 6.4}
    table |= {"EGN": 40, "HGN": 12, "HATT": 0.233, "HNOM": 1000.0, "ELEV": 150}
    table |= {f"CH{name}": n for n, name in enumerate(("EX", "EY", "HX", "HY", "HZ"), 1)}
    entries = b""
    for key, value in table.items():
        kind = {int: "<i", float: "<d"}.get(type(value))
        cell = struct.pack(kind, value) if kind else value.encode()
        entries += key.encode().ljust(12, b"\0") + cell.ljust(13, b"\0")
    saved(folder / "1690C16C.TBL", entries)
    data = b""
    for second, counts in records.items():
        at = START + timedelta(seconds=second)
        time = (at.second, at.minute, at.hour, at.day, at.month, at.year % 100, 4, 20)
        tag = struct.pack("<8B2H2B3xBH", *time, 1690, counts.shape[1], 5, 32, 3, rate_hz)
        data += tag.ljust(32, b"\0") + three_bytes(counts.T, "<").tobytes()
    return saved(folder / "1690C16C.TS5", data)


NIMS_HEADER = (
    ">>>user field>>>>>>>>\rSITE NAME: Here\r"
    '"A07b"  <-- 2CHAR EXPERIMENT CODE + 3 CHAR SITE CODE + RUN LETTER\r'
    "1105-3; 1305-3  <-- SYSTEM BOX I.D.; MAG HEAD ID (if different)\r"
    "106  0 <-- N-S Ex WIRE LENGTH (m); HEADING (deg E mag N)\r"
    "109  80 <-- E-W Ey WIRE LENGTH (m); HEADING (deg E mag N)\r"
    "GPS INFO: 14/03/24 12:59:00 34.5 S 138.75 E 150.0\rOPERATOR: X\rCOMMENTS: none\r none\r"
)


def nims_blocks(counts, locks=(10,)):
    """A list of blocks from counts (5, 8 n), with the GPS locking in the given seconds."""
    blocks = np.zeros((counts.shape[1] // 8, 131), np.uint8)
    blocks[:, :5] = 1, 131, 0x80, 0xD9, 0
    blocks[:, 4] = np.arange(len(blocks)) % 256
    blocks[:, 9:81] = three_bytes(counts[:3].T, ">").reshape(-1, 72)
    blocks[:, 82:130] = three_bytes(-counts[3:].T, ">").reshape(-1, 48)
    for second in locks:
        at = START + timedelta(seconds=second)
        text = f"$GPRMC,{at:%H%M%S},A,3430.0000,S,13845.0000,E,000.0,000.0,{at:%d%m%y},008.1,E*00"
        blocks[second, 2], blocks[second + 2 :, 3][: len(text)] = 0, list(text.encode())
    return [block.tobytes() for block in blocks]


def b423_bytes(values, rate_hz=1000, tick=1):
    """`values` are in mV and uV, and in quarters."""
    factors = "".join(f"%K{k} = 2.500000e-01\r\n" for k in ("mx", "my", "mz", "e1", "e2"))
    offsets = "".join(f"%A{k} = -5.000000e+01\r\n" for k in ("x", "y", "z", "e1", "e2"))
    header = (
        "%LEMI423 #0036\r\n%FIRMWARE Ver.2.1\r\n%MADE in UKRAINE\r\n\r\n%Date 2024/03/14\r\n"
        "%Time 13:00:00\r\n%Ubat 13.16V\r\n%Current 101.7mA\r\n%Free 30424MB\r\n"
        f"%Lat 3430.00000,S\r\n%Lon 13845.00000,E\r\n%Alt 150.0,m 12 2\r\n\r\n{factors}{offsets}"
    )
    records = (
        struct.pack("<IH5i4x", START_S + n // rate_hz, n % rate_hz * tick, *row)
        for n, row in enumerate(((values.T + 50) * 4).astype(int).tolist())
    )
    return header.encode().ljust(1024) + b"".join(records)


def save_imagcdf(path, elements, stamps=None):
    """`stamps` are lists from the year down to the nanosecond."""
    cdflib = pytest.importorskip("cdflib")
    count = len(next(iter(elements.values())))
    stamps = stamps or [[*at.timetuple()[:6], 0, 0, 0] for at in moments(count)]
    about = {"IagaCode": "AAA", "Latitude": -34.5, "Longitude": 221.25, "Elevation": 150.0}
    path.unlink(missing_ok=True)
    file = cdflib.cdfwrite.CDF(path)
    file.write_globalattrs({key: {0: value} for key, value in about.items()})
    shape = {"Num_Elements": 1, "Rec_Vary": True, "Dim_Sizes": []}
    times = np.array(cdflib.cdfepoch.compute_tt2000(stamps))
    file.write_var(shape | {"Variable": "DataTimes", "Data_Type": 33}, {}, times)
    for letter, values in elements.items():
        units = "Degrees of arc" if letter in "DI" else "nT"
        attributes = {"UNITS": units, "FILLVAL": 77777.0, "DEPEND_0": "DataTimes"}
        variable = shape | {"Variable": f"GeomagneticField{letter}", "Data_Type": 45}
        file.write_var(variable, attributes, np.nan_to_num(values, nan=77777.0))
    file.close()
    return path
