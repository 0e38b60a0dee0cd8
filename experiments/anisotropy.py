"""Varshney, Çetin, Fisher and Willsky: the response of each scatterer against aspect angle."""

import statistics
from typing import Any, Literal, NamedTuple

import torch
from matplotlib.figure import Figure
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

import torchsar as ts
from torchsar.core.settings import Settings
from torchsar.dictionaries.angular import require_pulse
from torchsar.plotting import drawing
from torchsar.simulation import circular_aperture, simulate
from torchsar.simulation.anisotropic import anisotropic_scene, plate_scene
from torchsar.solvers.angular import pulse_gram
from torchsar.solvers.driver import Progress

from .common import TUNING_SEED, BaseExperiment, Outcome, counted, tuned

Kind = Literal["atoms", "flat plates", "bent plates"]
_FOUND_WITHIN = 0.03  # metres: one wavelength
_SAG = 0.5  # wavelengths


class Scene(NamedTuple):
    data: ts.PhaseHistory
    locations: Tensor
    responses: Tensor


class Example(Settings):
    scatterers: PositiveInt
    angles: PositiveInt
    span: PositiveFloat
    frequencies: PositiveInt
    bandwidth: PositiveFloat
    pulse: str
    snr: float

    def draw(self, seed: int, kind: Kind = "atoms") -> Scene:
        """Phase history, and the true locations and responses."""
        geometry = circular_aperture(
            azimuth=(0, self.span), pulses=self.angles, **self.pick("frequencies", "bandwidth")
        )
        if kind == "atoms":
            scene, _ = anisotropic_scene(self.scatterers, self.angles, seed, require_pulse(self.pulse))
        else:
            scene = plate_scene(self.scatterers, geometry, seed, _SAG if kind == "bent plates" else 0)
        return Scene(
            simulate(scene, geometry, snr=self.snr, seed=seed), scene.locations[:, :2], scene.amplitudes[..., 0]
        )


class Experiment(BaseExperiment):
    scenes: PositiveInt
    alpha: PositiveFloat
    k: float
    first: Example
    second: Example
    kinds: list[Kind] = Field(min_length=1)
    tuning_scenes: PositiveInt
    weights: list[PositiveFloat] = Field(min_length=1)

    def run(self, inputs: list[str], progress: Progress) -> Outcome:
        errors, shown = [], {}
        for name, kind in counted([(name, kind) for name in ("first", "second") for kind in self.kinds], progress):
            example = getattr(self, name)
            scenes = [example.draw(self.seed + index, kind) for index in range(self.scenes)]
            row: dict[str, Any] = {"example": name, "responses": kind}
            for label, settings in self._solvers(example, kind, small=name == "first").items():
                estimates = [self._estimate(scene, settings) for scene in scenes]
                row[f"{label} (dB)"] = round(_median_error(estimates, scenes), 1)
                shown[name, kind, label] = (f"{kind}: {label}", scenes[0].responses, estimates[0])
            errors.append(row)
        figures = {
            name: _figure(
                [shown[name, kind, label] for kind in self.kinds for label in labels], getattr(self, name).span
            )
            for name, labels in (("first", ("ridge", "default")), ("second", ("default",)))
        }
        return Outcome(figures, {"errors": errors, "locations": [self._locate()]})

    def _solvers(self, example: Example, kind: Kind, small: bool) -> dict[str, dict[str, Any]]:
        """The settings of each. All but the default and the poster's own get their best weight on other scenes."""
        scenes = [example.draw(TUNING_SEED + index, kind) for index in range(self.tuning_scenes)]

        def error(settings: dict[str, Any]) -> float:
            return _median_error([self._estimate(scene, settings) for scene in scenes], scenes)

        def best(solver: str) -> dict[str, Any]:
            return tuned(error, solver=[solver], pulse=[example.pulse], weight=self.weights)

        solvers = {"default": {"pulse": example.pulse}, "ridge": best("ridge"), "search": best("search")}
        if small:
            poster = {"solver": "quasi_newton", "weight": self.alpha / 2, "p": self.k, "normalize": False}
            solvers |= {"quasi-Newton": best("quasi_newton"), "the poster's α": poster | {"pulse": example.pulse}}
            solvers["least squares"] = {"solver": "least_squares", "pulse": example.pulse}
        return solvers

    def _estimate(self, scene: Scene, settings: dict[str, Any]) -> Tensor:
        if settings.get("solver") == "ridge":
            return ridge(scene, settings["weight"])
        options = {"locations": scene.locations.tolist(), "device": self.device, **settings}
        return ts.reconstruct(scene.data, "anisotropy", **options).extras["responses"].cpu()

    def _locate(self) -> dict[str, Any]:
        """The second example with no locations given."""
        errors, found, false = [], [], []
        for index in range(self.scenes):
            data, locations, truth = self.second.draw(self.seed + index)
            extras = ts.reconstruct(data, "anisotropy", device=self.device, pulse=self.second.pulse).extras
            distance, nearest = torch.cdist(locations, extras["locations"]).min(1)
            is_found = distance < _FOUND_WITHIN
            # A location that is off by δ turns its response by a constant phase, so only magnitudes compare.
            errors.append(
                ts.metrics.error_db(extras["responses"].cpu()[nearest].abs() * is_found[:, None], truth.abs())
            )
            found += is_found.tolist()
            false.append(len(extras["locations"]) - len(nearest[is_found].unique()))
        error = round(statistics.median(errors), 1)
        return {"found": f"{sum(found)} of {len(found)}", "most false": max(false), "magnitudes (dB)": error}


def ridge(scene: Scene, weight: float) -> Tensor:
    """The baseline: each pulse on its own, by least squares with this weight on the responses' energy."""
    operator = ts.operators.AspectResponses(scene.data.geometry, scene.locations)
    problem = ts.solvers.Problem(operator, scene.data.samples.to(torch.complex128))
    systems = pulse_gram(problem).movedim(-1, -3) + weight * torch.eye(len(scene.locations))
    return problem.to_data_units(torch.linalg.solve(systems, problem.backprojection.mT).mT)


def _median_error(estimates: list[Tensor], scenes: list[Scene]) -> float:
    return statistics.median(map(ts.metrics.error_db, estimates, (scene.responses for scene in scenes)))


def _figure(rows: list[tuple[str, Tensor, Tensor]], span: float) -> Figure:
    count, angles = rows[0][1].shape
    figure, axes = drawing.new_figure(len(rows), count, aspect=0.8, inches=2.4)
    azimuth = (torch.arange(angles) + 0.5) * span / angles
    for row, (label, truths, estimates) in zip(axes, rows, strict=True):
        for each, truth, estimate in zip(row, truths, estimates, strict=True):
            each.plot(azimuth, truth.abs(), color="black", linewidth=2.5, label="truth")
            each.plot(azimuth, estimate.abs(), color="deepskyblue", linewidth=1, label="estimate")
            each.set(xlabel="azimuth (°)", ylim=(-0.05, 1.7))
        row[0].set_ylabel(label)
    axes[0, 0].legend(fontsize="small")
    return figure
