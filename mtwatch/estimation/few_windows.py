"""The longest periods of a record, which have too few windows for selection or a jackknife."""

import math
from dataclasses import replace

import numpy as np

from mtwatch.estimation import grading
from mtwatch.estimation.candidates import Row
from mtwatch.estimation.events import LEAST_WINDOWS, as_array
from mtwatch.estimation.statistical_errors import widening_for_few
from mtwatch.estimation.systematic_errors import INPUT_NOISE_SHARE, power, variance
from mtwatch.model.samples import CHANNELS
from mtwatch.model.sounding import Counts, Response

FEWEST_WINDOWS = 3  # they leave two or more independent values beyond the two that are fitted
# The response is taken to slope across the band as a half-space's does. One with a phase of 0 or 90
# degrees is then this much in error, where a single bin has all the power.
SLOPE_ERROR = 0.06
REASON = "least squares on too few windows for a robust estimate"


def few_windows_response(row: Row, output: str, shorter: Response) -> Response | None:
    """Plain least squares, if that continues the response at the next `shorter` period.

    Nothing guards it against one bad window, so it is never graded better than poor.
    """
    data = row.data
    columns = data.output(CHANNELS.index(output)) + data.inputs[:2]
    if not FEWEST_WINDOWS <= (count := data.count_usable(columns)) < LEAST_WINDOWS:
        return None
    if shorter.grade not in ("good", "fair", "poor") or data.blocks is not None:
        return None
    rows, replaced = data.usable(columns)
    values = data.table[np.ix_(as_array(columns), rows)].reshape(3, -1).astype(complex)
    spectra = values @ values.conj().T
    field, total = spectra[1:, 1:], float(spectra[0, 0].real)
    if not abs(field[0, 1]) ** 2 < (1 - 1e-6) * (field[0, 0] * field[1, 1]).real:
        return None
    inverse = np.linalg.inv(field)
    value = spectra[0, 1:] @ inverse
    left = max(total - float((value @ spectra[1:, 0]).real), 1e-12 * total)
    freedom = count * data.band.freedom * (1 - float(replaced.mean())) - 2
    incoherence = min(left / total * (1 + 2 / max(freedom, 1)), 1.0)
    if freedom < 2 or incoherence > 0.5:
        return None
    scatter = widening_for_few(freedom) * left / freedom * inverse.conj()
    bias = math.hypot(SLOPE_ERROR, INPUT_NOISE_SHARE * incoherence / (1 - incoherence))
    covariance = np.asarray(scatter + bias**2 * power(value) / 2 * np.eye(2), complex)

    expected = grading.carry(output, shorter.value, shorter.period_s, row.period_s)
    size = grading.size(output, expected)
    allowed = grading.JUMP * size + min(2 * math.sqrt(variance(scatter + shorter.covariance)), size)
    if power(value - expected) > allowed**2 or variance(covariance) > size**2:
        return None
    response = Response(row.period_s, output, "poor", REASON, value, covariance, method="ss")
    return replace(
        response,
        counts=Counts(count),
        coherence=1 - incoherence,
        residual_power=left / values.shape[1] * (1 + 2 / freedom),
        replaced_share=float(replaced.mean()),
    )
