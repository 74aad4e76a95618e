"""Soundings as the page draws them: rotated, by any method, from a file, and of a whole array."""

import re
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mtwatch.config import Method
from mtwatch.db.estimates import BEST
from mtwatch.db.masks import list_masks
from mtwatch.db.status import newest_estimates
from mtwatch.estimation.rotation import rotate
from mtwatch.formats.transfer_functions.json_document import to_json
from mtwatch.formats.transfer_functions.reader import read_impedance
from mtwatch.jobs.soundings import present_soundings
from mtwatch.jobs.spans import snapshots
from mtwatch.kernels import tensors
from mtwatch.model.corrections import describe
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.sounding import INTERSITE_OUTPUTS, LOCAL_OUTPUTS, Sounding
from mtwatch.model.spans import ALWAYS, Span
from mtwatch.web.array import Document
from mtwatch.web.documents import Documents, brief

MOST_SITES = 100  # side by side; a column is then ten pixels wide
_KEPT_SOUNDINGS = 8  # so that rotating those on view does not estimate them again
_CURVES = "rho", "rho_err", "phase", "phase_err"
_ELLIPSE = "phi_min_deg", "phi_min_err_deg", "phi_max_deg", "phi_max_err_deg"
_OF_ROW = "period", "output", "grade", "reason", "method", "remotes"


class Choice(NamedTuple):
    """A stored estimate, by `interval_s` and `at`; or one that is made by `span` and `method`."""

    site: str
    interval_s: int = BEST
    at: datetime | None = None
    span: Span = ALWAYS
    method: Method | None = None


class Soundings:
    def __init__(self, documents: Documents) -> None:
        self._documents, self._store = documents, documents.store
        self._present = lru_cache(_KEPT_SOUNDINGS)(self._estimate)

    def sounding(self, choice: Choice, azimuth_deg: float = 0.0) -> Sounding | None:
        site = choice.site
        if choice.interval_s != BEST or choice.at is not None:
            if choice.method is not None:
                raise InputError("a method estimates afresh; leave out interval_s and at")
            found = self._documents.sounding(site, choice.interval_s, choice.at, choice.span)
        else:
            self._documents.config_with(site)
            with self._store.reading() as transaction:
                basis = list_masks(transaction), newest_estimates(transaction, [site]).get(site)
            found = self._present(choice, basis)
        return found and rotate(found, azimuth_deg)

    def _estimate(self, choice: Choice, _basis: object) -> Sounding | None:
        """A new mask applies at once, even if the stored estimate does not have it yet."""
        site, span = choice.site, choice.span
        if choice.method is None:
            return present_soundings(self._store, [site], span)[site]
        snapshot = snapshots(self._store, self._documents.config_with(site), [site], span)[site]
        return replace(snapshot, method=choice.method).estimate() if snapshot else None

    def document(self, choice: Choice, azimuth_deg: float = 0.0) -> Document:
        if (sounding := self.sounding(choice, azimuth_deg)) is None:
            return {"site": choice.site, "period": [], "rows": [], "lines": [], "corrections": []}
        whole = to_json(sounding)
        return _curves(sounding, whole) | {
            "rows": [{key: row[key] for key in _OF_ROW} for row in whole["responses"]],
            **{key: whole[key] for key in ("intersite", "intersite_err")},
            "out_of_date": sounding.out_of_date,
            "lines": sounding.corrections.get("lines", []),
            "corrections": describe(sounding.corrections),
        }

    def of_array(self, sites: Sequence[str], azimuth_deg: float = 0.0) -> Document:
        """The stored best estimates of those that have one."""
        stored = (self._documents.sounding(site, BEST, None, ALWAYS) for site in sites)
        turned = (rotate(each, azimuth_deg) for each in stored if each)
        return {"soundings": [_curves(each, to_json(each)) for each in turned]}


def _curves(sounding: Sounding, whole: Document) -> Document:
    grades = {(row.period_s, row.output): row.grade for row in sounding.responses}
    ellipse = (*_ELLIPSE, "beta_deg", "beta_err_deg", "azimuth_deg")
    return {
        "site": sounding.site,
        **{key: whole[key] for key in ("start", "end", "x_azimuth_deg", "period", "tipper")},
        **{key: brief(np.array(whole[key], float)) for key in (*_CURVES, "tipper_err")},
        "grades": {
            output: [grades.get((period_s, output), "unavailable") for period_s in whole["period"]]
            for output in (*LOCAL_OUTPUTS, *INTERSITE_OUTPUTS)
        },
        "phase_tensor": {key: brief(np.array(whole["phase_tensor"][key])) for key in ellipse},
        "arrows": {
            part: {key: brief(np.array(values)) for key, values in arrow.items()}
            for part, arrow in whole["induction_arrows"].items()
        },
    }


def file_document(content: bytes, name: str, azimuth_deg: float) -> Document:
    """The impedance in another program's file, which is not kept."""
    suffix = re.search(r"\.[A-Za-z]{1,4}$", name)  # mt_metadata goes by it
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"file{suffix[0].lower() if suffix else ''}"
        path.write_bytes(content)
        try:
            given = read_impedance(path)
        except InputError as error:
            raise InputError(f"{quoted(name)}: {error}") from None
    impedance = given.turned_to(azimuth_deg)
    rho = tensors.apparent_resistivity(impedance.z, impedance.z_err, impedance.period_s)
    phase = tensors.phase(impedance.z, impedance.z_err)
    curves = rho.ohm_m, rho.err_ohm_m, phase.deg, phase.err_deg
    return {
        "site": impedance.site,
        "period": impedance.period_s.tolist(),
        **{key: brief(values) for key, values in zip(_CURVES, curves, strict=True)},
        # The error floor is the inversion's, and is not applied here.
        "warnings": [each for each in given.warnings if "error floor" not in each],
    }
