"""The model beneath a site with its basis, and the robust 1-D inversion that makes one."""

from dataclasses import dataclass, replace

import numpy as np

from mtwatch.config.inversion import Inversion
from mtwatch.inversion.impedance import Impedance, dimension_warning, observations, with_usual_signs
from mtwatch.kernels.inversion.culling import Fit, invert_robustly
from mtwatch.kernels.inversion.layered import Layers, invert_layers
from mtwatch.model.errors import InputError
from mtwatch.model.sounding import Response, Sounding

POOR_RMS = 2.0


@dataclass(frozen=True)
class SiteModel:
    site: str
    layers: Layers  # of a 2-D or outside model, the column beneath the site
    fit: Fit
    warnings: tuple[str, ...]

    @property
    def culled(self) -> list[tuple[float, str]]:
        """Period in s and element, in order of period."""
        data = self.fit.data[self.fit.culled]
        return sorted(zip(data.period_s.tolist(), data.element.tolist(), strict=True))

    def document(self) -> dict[str, object]:
        """As `mtwatch invert --json` prints it."""
        return {
            "depth": self.layers.depth_m.tolist(),
            "resistivity": self.layers.resistivity_ohm_m.tolist(),
            "investigation_depth": self.layers.investigation_depth_m,
            "rms": self.fit.rms if np.isfinite(self.fit.rms) else None,
            "rms_before_culling": self.fit.first_rms,
            "culled": [{"period": period_s, "element": name} for period_s, name in self.culled],
            "warnings": list(self.warnings),
            "fit": {name: self._curve(name) for name in self.fit.data.elements},
        }

    def _curve(self, element: str) -> dict[str, list[float]]:
        part = self.fit[self.fit.data.element == element]
        columns = (part.data.period_s, part.data.value, part.data.error, part.predicted)
        names = ("period", "value", "error", "predicted")
        return {name: column.tolist() for name, column in zip(names, columns, strict=True)}


def site_model(impedance: Impedance, layers: Layers, fit: Fit, dimensions: int | None) -> SiteModel:
    """`fit` may hold other sites too. `dimensions` is None where the back end's is not known."""
    fit = fit[fit.data.site == impedance.site]
    warnings = list(impedance.warnings)
    if dimensions and (against := dimension_warning(impedance, dimensions)):
        warnings.append(against)
    if fit.culled.all():
        warnings.append("all its data are culled, so the model beneath it rests on other sites")
    elif fit.rms > POOR_RMS:
        warnings.append(f"the model does not fit: the rms is {fit.rms:.1f} times the errors")
    return SiteModel(impedance.site, layers, fit, tuple(warnings))


def invert_site(
    impedance: Impedance, response: str, error_floor: float, cull: bool = True
) -> SiteModel:
    """Raises InputError, without the site's name, if the site cannot be inverted."""
    impedance = with_usual_signs(impedance)
    outcome = invert_robustly(invert_layers, observations(impedance, response, error_floor), cull)
    return site_model(impedance, outcome.model, outcome.fit, dimensions=1)


def without_culled(sounding: Sounding, settings: Inversion) -> Sounding:
    """A copy in which the rows of Z that the 1-D inversion culls are unavailable."""
    try:
        model = invert_site(Impedance.of(sounding), settings.response, settings.error_floor)
    except InputError as error:
        raise InputError(f"{sounding.site} cannot be inverted, to cull it: {error}") from None
    periods_s = {period_s for period_s, _ in model.culled}
    outputs = {"det": ("ex", "ey"), "xy": ("ex",), "yx": ("ey",)}[settings.response]
    rows = (
        Response(row.period_s, row.output, "unavailable", "culled by the robust inversion")
        if row.period_s in periods_s and row.output in outputs
        else row
        for row in sounding.responses
    )
    return replace(sounding, responses=tuple(rows))
