"""What a database holds, in forms that can be compared."""

import numpy as np

from mtwatch.db.archive import Archive
from mtwatch.db.estimates import best_sounding, interval_lengths_s, soundings
from mtwatch.db.flags import list_flags
from mtwatch.db.store import Store
from mtwatch.model.samples import Stream
from tests.support.servers import wait_for


def holds(url, survey, stop=None):
    """Whether the archive has exactly the survey's first `stop` samples, value for value."""
    stop = survey.samples if stop is None else stop
    with Store.open(url) as store:
        archive = Archive(store)
        held = archive.refresh()
        for site, values in survey.values.items():
            stream, sent = Stream(site, survey.rate_hz), values[:, :stop]
            if stream not in held or held[stream].value_count != np.isfinite(sent).sum():
                return False
            stored = archive.read(stream, survey.first, survey.first + stop).values
            np.testing.assert_array_equal(stored, sent)
    return True


def wait_to_hold(url, survey, stop=None):
    wait_for(lambda: holds(url, survey, stop), "the samples to be archived")


def results(url, sites):
    """The flags, and the estimates by site, length and end."""
    with Store.open(url) as store, store.reading() as transaction:
        found = []
        for site in sites:
            found += filter(None, [best_sounding(transaction, site)])
            for length_s in interval_lengths_s(transaction, [site]):
                found += soundings(transaction, site, length_s)
        estimates = {(each.site, each.interval_s, each.end): each for each in found}
        assert len(estimates) == len(found), "an estimate is stored twice"
        return list(list_flags(transaction, list(sites))), estimates


def assert_same_sounding(ours, theirs):
    assert (ours.start, ours.end) == (theirs.start, theirs.end)
    for one, other in zip(ours.responses, theirs.responses, strict=True):
        assert (one.period_s, one.output, one.method) == (
            other.period_s,
            other.output,
            other.method,
        )
        assert (one.grade, one.counts) == (other.grade, other.counts)
        np.testing.assert_allclose(one.value, other.value, rtol=1e-9)
        np.testing.assert_allclose(one.error, other.error, rtol=1e-9)


def assert_same_results(url, reference_url, sites):
    (flags, estimates), (wanted_flags, wanted) = results(url, sites), results(reference_url, sites)
    assert wanted, "there is nothing to compare"
    assert flags == wanted_flags
    assert estimates.keys() == wanted.keys()
    for key, sounding in wanted.items():
        assert_same_sounding(estimates[key], sounding)
