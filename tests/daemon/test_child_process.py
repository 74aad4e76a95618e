"""Real processes: one by itself, and those of a large array's daemon."""

import logging
import os
import subprocess
import sys

import psutil
import pytest

from mtwatch.daemon.child_process import ChildError, ChildProcess
from mtwatch.daemon.scheduler import LARGE_ARRAY
from mtwatch.db.store import Store
from mtwatch.model.errors import InputError, MtwatchError, StorageError
from mtwatch.simulator import simulate
from tests.support.product import Daemon, Logger, between, config_for, process, write_config
from tests.support.servers import wait_for
from tests.support.stored import assert_same_results, results, wait_to_hold

pytestmark = pytest.mark.slow


def refuse(_, cause):
    logging.getLogger("mtwatch.trial").warning("about to say %s", cause)
    raise StorageError(cause)


class PlacedError(InputError):
    """A pickle cannot make it again."""

    def __init__(self, name, line):
        super().__init__(f"{name}, line {line}")


def misread(_):
    raise PlacedError("A.csv", 3)


def die(_):
    os._exit(1)


def test_results_errors_and_the_log_cross_over_and_a_death_is_told():
    heard, log = [], logging.getLogger("mtwatch.trial")
    log.addFilter(lambda record: heard.append(record.getMessage()))
    child = ChildProcess("a list", list)
    try:
        child.call(list.append, 7)
        with pytest.raises(StorageError, match="disk full"):
            child.call(refuse, "disk full")
        assert (child.call(list.copy), heard) == ([7], ["about to say disk full"])
        with pytest.raises(MtwatchError) as caught:
            child.call(misread)
        assert str(caught.value) == "A.csv, line 3"
        with pytest.raises(ChildError, match="the process for a list has died"):
            child.call(die)
    finally:
        child.close()
        log.filters.clear()


def test_a_hangup_ends_neither_the_process_nor_the_tracker_that_comes_with_it():
    program = (
        "import os, psutil, signal; from mtwatch.daemon.child_process import ChildProcess\n"
        "signal.signal(signal.SIGHUP, lambda *_: None)\n"
        "child = ChildProcess('a list', list); children = psutil.Process().children()\n"
        "os.killpg(os.getpid(), signal.SIGHUP)\n"
        "print(len(psutil.wait_procs(children, 0.3)[1]), child.call(list.copy)); child.close()"
    )
    said = subprocess.check_output([sys.executable, "-c", program], start_new_session=True)
    assert said == b"2 []\n"


def helpers_of(parent):
    """Without multiprocessing's own."""
    return [child for child in parent.children() if "spawn_main" in " ".join(child.cmdline())]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_large_array_loses_nothing_whichever_of_its_processes_dies(mosquitto, tmp_path):
    sites = [f"S{number:02d}" for number in range(LARGE_ARRAY)]
    survey, url, wanted = simulate(sites, 4000), str(tmp_path / "live.db"), str(tmp_path / "f.db")
    for site in sites:
        survey.add_spikes(site, 4)
    with Store.create(wanted) as store:
        process(store, config_for(survey), survey.packets(4000))
    config = write_config(tmp_path, sites, url, mosquitto.url, "estimate.every_s = 0.2")

    def send(first, stop):
        logger.send(between(survey, first, stop))
        wait_to_hold(url, survey, stop)

    def family():
        main = psutil.Process(daemon.process.pid)
        (engine,) = wait_for(lambda: helpers_of(main), "the engine's process")
        (estimates,) = wait_for(lambda: helpers_of(engine), "the process for estimates")
        return engine, estimates

    with Daemon("--config", config).start() as daemon, Logger(mosquitto.port) as logger:
        send(0, 1000)
        wait_for(lambda: len(results(url, sites)[1]) == len(sites), "an estimate of each site")
        family()[1].kill()
        send(1000, 2000)
        daemon.wait_to_say("the process for estimates has died")
        engine, estimates = family()
        engine.kill()
        send(2000, 3000)
        daemon.wait_to_say("failure: the process for the engine has died")
        daemon.wait_to_say("back after")
        left = [estimates, *family()]
        daemon.process.kill()
        wait_for(lambda: all(map(has_ended, left)), "the orphans to end")
        daemon.start()
        send(3000, 4000)
        assert daemon.stop() == 0
    assert_same_results(url, wanted, sites)
