"""Making a site's best estimate, and storing it."""

from mtwatch.db.estimates import add_sounding
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn_of_failure
from mtwatch.estimation.snapshot import Snapshot


def store_best(store: Store, snapshot: Snapshot) -> None:
    try:
        sounding = snapshot.estimate()
    except Exception as error:  # one bad site must not stop the others
        with store.writing() as transaction:
            warn_of_failure(transaction, snapshot.raw_local.name, error)
    else:
        with store.writing() as transaction:
            add_sounding(transaction, sounding)
