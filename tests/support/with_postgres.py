"""Runs a command with the URL of an empty PostgreSQL database as its last word."""

import os
import subprocess
import sys

from tests.support.servers import Postgres

if __name__ == "__main__":
    os.environ.pop("PYTHONPATH", None)  # it led here, and would hide an installed mtwatch
    with Postgres() as server:
        sys.exit(subprocess.call([*sys.argv[1:], server.new_database()]))
