"""Ctrl-C is quiet, and a usage error of `status` is UNKNOWN to Nagios."""

import signal
import subprocess
import sys

import pytest

from tests.released.driving import Version

# The signal is sent at a chosen call, since the moments that matter last microseconds.
INTERRUPTED_AT = """
import os, runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
file, function = sys.argv.pop(1).split(":")
def watch(frame, event, _):
    if frame.f_code.co_name == function and frame.f_code.co_filename.endswith(file):
        sys.settrace(None)
        os.killpg(0, signal.SIGINT)
sys.settrace(watch)
runpy.run_module("mtwatch", run_name="__main__")
"""
AWKWARD_PLACE = """
import asyncio, signal, sys, time
from mtwatch.cli.interrupt import quiet_interrupt
signal.signal(signal.SIGINT, signal.default_int_handler)
def press():
    signal.raise_signal(signal.SIGINT)
class Finaliser:
    def __del__(self):
        press()
def turned_into_another_error():
    try:
        press()
    except BaseException:
        sys.excepthook(*sys.exc_info())
    raise ImportError("numpy.core.multiarray failed to import")
class Importer:
    def find_spec(self, *_):
        sys.meta_path.remove(self)
        try:
            press()
        except KeyboardInterrupt:
            pass
def dropped_by_an_import():
    sys.meta_path.insert(0, Importer())
    import wave
async def task():
    press()
    await asyncio.sleep(600)
with quiet_interrupt():
    try:
        eval(sys.argv[1])
        time.sleep(600)
    finally:
        print("cleaned up")
"""


def ended(program, *words):
    command = [sys.executable, "-c", program, *map(str, words)]
    done = subprocess.run(
        command, capture_output=True, text=True, start_new_session=True, timeout=90
    )
    return done.returncode, done.stdout, done.stderr


@pytest.mark.parametrize(
    "moment", ["typer/__init__.py:<module>", "numpy/__init__.py:<module>", "db/backup.py:_sync"]
)
def test_ctrl_c_during_imports_or_work_is_quiet_and_leaves_no_file(moment, processed, tmp_path):
    if moment.startswith("numpy"):
        words = "show", "--db", processed
    else:
        words = "backup", tmp_path / "backup.db", "--db", processed
    assert ended(INTERRUPTED_AT, moment, *words) == (128 + signal.SIGINT, "", "")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "place",
    ["Finaliser()", "dropped_by_an_import()", "turned_into_another_error()", "asyncio.run(task())"],
)
def test_ctrl_c_is_neither_lost_nor_printed_in_an_awkward_place(place):
    assert ended(AWKWARD_PLACE, place) == (128 + signal.SIGINT, "cleaned up\n", "")


def test_ctrl_c_ends_a_worker_that_is_still_starting_without_a_word():
    program = (
        "import multiprocessing, os, signal\n"
        "from mtwatch.jobs.processes import end_on_interrupt, terminal_signals_blocked\n"
        "signal.signal(signal.SIGINT, lambda *_: None)\n"
        "worker = multiprocessing.get_context('spawn').Process(target=end_on_interrupt)\n"
        "with terminal_signals_blocked(): worker.start()\n"
        "status = open(f'/proc/{worker.pid}/status').read()\n"
        "os.killpg(0, signal.SIGINT); worker.join()\n"
        "print(int(status.partition('SigBlk:')[2].split()[0], 16) & 2, worker.exitcode)"
    )
    assert ended(program) == (0, "2 -2\n", "")


@pytest.mark.parametrize(
    "words", ["status --nonsense", "status --db", "status --json=1", "--db survey.db status"]
)
def test_a_usage_error_of_status_is_unknown(words):
    code, output, errors = Version().attempt(*words.split())
    assert code == 3 and output.startswith("MTWATCH UNKNOWN - ") and output.count("\n") == 1
    assert "Error" in errors


def test_other_usage_errors_and_json_are_as_ever():
    assert Version().attempt("status", "--json", "--nonsense")[:2] == (3, "")
    assert Version().attempt("show", "status", "--nonsense")[:2] == (2, "")
    assert Version().attempt("status", "--help").code == 0


@pytest.mark.parametrize("command", ["show", "publish", "serve", "mask"])
def test_the_help_shows_no_python_types(command):
    shown = subprocess.check_output([sys.executable, "-m", "mtwatch", command, "-h"], text=True)
    assert "--help" in shown and "<bool>" not in shown and "<list" not in shown
