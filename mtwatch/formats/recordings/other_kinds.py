"""Files that lie beside time series or are mistaken for them, and formats that are not read."""

import re

from mtwatch.formats.recordings.recording import NoSamples, NotRead, Recording
from mtwatch.model.text import decode_text

_GIVE = "give the time series"
# By how their text begins: what to call one in a summary, and what to say if it is all there is.
_HARMLESS = {
    r">HEAD": ("soundings", f"an EDI file, which holds a sounding; {_GIVE}"),
    r"(#.*\n)*>LATITUDE": ("soundings", f"a J-file, which holds a sounding; {_GIVE}"),
    r".*IN MEASUREMENT COORD": ("soundings", f"a Z-file of EMTF, which holds a sounding; {_GIVE}"),
    r"site,start,end,interval_s,": ("soundings", f"a table of estimates; {_GIVE}"),
    r"Calibration measurement|(?i:(AMT +)?ANTENNA +\d)": (
        "calibrations",
        "a coil's calibration; name it as a response in the config",
    ),
    r"(#.*\n|\n|database *=.*\n)*\[(broker|sites\.[\w-]+)\]": ("configs", f"a config; {_GIVE}"),
    r"SQLite format 3": ("databases", f"an SQLite database; {_GIVE}"),
    r"<[?!A-Za-z]\S*(\s|><)": ("XML", f"XML, which holds metadata or a sounding; {_GIVE}"),
    r'[{\[]\s*["{]': ("JSON", f"JSON, which holds metadata or messages; {_GIVE}"),
}
_CONVERT = "which mtwatch does not read; convert it to miniSEED, MTH5 or CSV"
_UNREAD_BY_CONTENT = {
    rb"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    rb"\xd0\xcf\x11\xe0": "an old spreadsheet or document; save it as CSV",
    rb"BZh[1-9]|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, but not with gzip; unpack it",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar": "an archive; unpack it",
    rb"L417": f"a LEMI-417 file, {_CONVERT}",
    rb"[\dA-Fa-f ]+\r?\n\w{3} \w{3} .\d [\d:]{8} \d{4}\s": f"an Orange Box file, {_CONVERT}",
    rb"\d{6}V 01[01]": "a full SEED volume, which mtwatch does not read; extract its miniSEED",
    rb"[A-Z]{3} [A-Z]{3}\d{4} \d{3} \d\d [HXD]": "INTERMAGNET's IMFV1.22; fetch it as IAGA-2002",
    rb"CDF[\x01\x02\x05]": f"NetCDF, {_CONVERT}",
    rb"MATLAB \d": f"a MATLAB file, {_CONVERT}",
    rb"\x93NUMPY": f"a NumPy array, {_CONVERT}",
    rb"PAR1": f"Parquet, {_CONVERT}",
    rb"TDSm": f"National Instruments' TDMS, {_CONVERT}",
    rb"RIFF....WAVE": f"a WAV file, {_CONVERT}",
    rb"TOB[123]|\"TOB[123]": "Campbell's binary TOB; convert it to TOA5 with CardConvert",
}
# These begin with no mark of their own.
_UNREAD_BY_SUFFIX = {
    r"ts[lh2-5]": f"a Phoenix V5-2000 file, or a damaged MTU-5A one, {_CONVERT}",
    r"sac": f"SAC, {_CONVERT}",
    r"se?gy|se?gd|sg2|seg2": f"a SEG file, {_CONVERT}",
    r"gcf": f"Guralp's GCF, {_CONVERT}",
    r"zenc": f"Scripps's ZENC, {_CONVERT}",
    r"cac": f"a Zonge cache file, {_CONVERT}",
    r"raw": f"a raw file, as of SPAM or EMERALD, {_CONVERT}",
    r"b\d{3}": f"a LEMI binary file, and not a LEMI-423's, {_CONVERT}",
}


def refuse_other_kinds(recording: Recording, is_text: bool) -> None:
    """For a file that is in no logger's format that we read."""
    for mark, cause in _UNREAD_BY_CONTENT.items():
        if re.match(mark, recording.head, re.DOTALL):
            raise NotRead(f"this is {cause}")
    start = decode_text(recording.head[:8192]).lstrip()
    for pattern, (kind, cause) in _HARMLESS.items():
        if re.match(pattern, start):
            raise NoSamples(kind, f"this is {cause}")
    for pattern, cause in () if is_text else _UNREAD_BY_SUFFIX.items():
        if re.fullmatch(pattern, recording.path.suffix[1:].lower()):
            raise NotRead(f"by its name this is {cause}")
