"""Private. Soundings as EDI, EMTF XML, ModEM and CSV; time series as miniSEED, MTH5 and CSV.

Soundings are written directly: mt_metadata's writers cannot tell a true 0 from a missing value,
keep seven digits, and fill in positions and dates that nobody gave.
"""

from mtwatch.db.export.edi import write_edi
from mtwatch.db.export.emtf_xml import write_emtf_xml
from mtwatch.db.export.table import write_csv

__all__ = ["write_csv", "write_edi", "write_emtf_xml"]
