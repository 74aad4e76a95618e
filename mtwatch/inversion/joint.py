"""What inversions of several sites at once share: the data of all, and where the sites are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtwatch.inversion.impedance import Impedance, observations, with_usual_signs
from mtwatch.kernels.inversion.culling import Data
from mtwatch.model.arrays import Floats
from mtwatch.model.errors import InputError

EARTH_RADIUS_M = 6_371_000.0


@dataclass(frozen=True)
class Survey:
    sites: list[Impedance]
    data: Data
    refused: dict[str, str]  # the cause, by site


def gather(
    impedances: Sequence[Impedance],
    responses: Sequence[str],
    error_floor: float,
    azimuth_deg: float | None = None,
) -> Survey:
    """The responses of every site that has any, on axes turned to `azimuth_deg` if given."""
    sites, parts, refused = [], [], {}
    for impedance in map(with_usual_signs, impedances):
        if azimuth_deg is not None:
            impedance = impedance.turned_to(azimuth_deg)
        causes = []
        for response in responses:
            try:
                parts.append(observations(impedance, response, error_floor))
            except InputError as error:
                causes.append(str(error))
        if len(causes) == len(responses):
            refused[impedance.site] = causes[0]
        else:
            sites.append(impedance.warn(causes[0]) if causes else impedance)
    if not sites:
        raise InputError("; ".join(f"{site}: {cause}" for site, cause in refused.items()))
    return Survey(sites, Data.join(parts), refused)


def offsets_m(impedances: Sequence[Impedance]) -> Floats:
    """(sites, 2) north and east of the sites' centre, on a flat earth."""
    if unplaced := [each.site for each in impedances if None in (each.latitude, each.longitude)]:
        raise InputError(
            f"a profile needs positions, and there is none for {', '.join(unplaced)}; "
            "give latitude and longitude in the config or the file"
        )
    degrees = np.array([(each.latitude, each.longitude) for each in impedances], float)
    apart = (degrees - degrees[0] + 180) % 360 - 180
    apart[:, 1] *= np.cos(np.radians(degrees[:, 0].mean()))
    return np.asarray(np.radians(apart - apart.mean(axis=0)) * EARTH_RADIUS_M)
