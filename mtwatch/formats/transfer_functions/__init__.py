"""Private. Soundings to and from EDI, EMTF XML, ModEM, CSV and JSON.

Soundings are written directly: mt_metadata's writers cannot tell a true 0 from a missing value,
keep seven digits, and fill in positions and dates that nobody gave.
"""

from mtwatch.formats.transfer_functions.csv_table import write_csv
from mtwatch.formats.transfer_functions.edi import write_edi
from mtwatch.formats.transfer_functions.emtf_xml import write_emtf_xml

__all__ = ["write_csv", "write_edi", "write_emtf_xml"]
