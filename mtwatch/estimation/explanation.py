"""The events behind one response, and what became of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mtwatch.config import Estimate, Method
from mtwatch.estimation.estimator import fit_rows, responses
from mtwatch.estimation.events import Recording
from mtwatch.estimation.method_choice import choose
from mtwatch.estimation.selection import directions_deg
from mtwatch.kernels.events import own_responses
from mtwatch.kernels.spectra import WINDOW, WINDOW_HOP
from mtwatch.model.arrays import Complexes, Floats, Ints
from mtwatch.model.errors import ConfigError
from mtwatch.model.sounding import LOCAL_OUTPUTS, Response


@dataclass(frozen=True)
class Explanation:
    site: str
    response: Response
    time_s: Floats  # (events,) of each one's middle, from the epoch
    own_response: Complexes  # (events, 2), not finite where an event has none
    direction_deg: Floats
    stage: Ints  # places in STAGES


def explain(
    local: Recording,
    remotes: Sequence[Recording],
    rate_hz: Fraction,
    method: Method,
    settings: Estimate,
    period_s: float,
    output: str | None,
) -> Explanation:
    """Of the band nearest to `period_s`. With no `output`, of the first that the site records."""
    fitted = fit_rows(local, remotes, rate_hz, method, settings)
    recorded = [name for name in LOCAL_OUTPUTS if name in fitted]
    output = output or next(iter(recorded), LOCAL_OUTPUTS[0])
    if output not in recorded:
        cure = f"use --output {' or '.join(recorded)}" if recorded else "it needs ex, ey or hz"
        raise ConfigError(f"{local.site} has no usable {output}; {cure}")
    rows = fitted[output]
    shortest_s, longest_s = rows[0].period_s, rows[-1].period_s
    if not shortest_s / 1.5 <= period_s <= longest_s * 1.5:
        raise ConfigError(
            f"{local.site} has no band near {period_s:g} s; "
            f"give a --period from {shortest_s:.4g} to {longest_s:.5g}"
        )
    band = min(range(len(rows)), key=lambda i: abs(math.log(rows[i].period_s / period_s)))
    (response,) = (
        each
        for each in responses(fitted, rate_hz, method, {})
        if (each.period_s, each.output) == (rows[band].period_s, output)
    )
    choice = choose(fitted, method, {})[output][band]
    if choice is None:
        raise ConfigError(
            f"{local.site} has no estimate of {output} at {response.period_s:.5g} s: "
            f"{response.reason}"
        )
    fit = choice.candidate.fit
    middle = WINDOW_HOP * (fit.events.first_window + fit.events.last_window) / 2 + WINDOW / 2
    time_s = np.asarray(middle * 2 ** rows[band].data.level / float(rate_hz))
    own = own_responses(fit.events.spectra, fit.events.reference)
    return Explanation(local.site, response, time_s, own, directions_deg(fit.events), fit.stage)
