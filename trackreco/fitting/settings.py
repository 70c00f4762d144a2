"""The settings of a fit."""

from typing import Annotated, Literal

from pydantic import WrapValidator

from trackreco.detector.geometry import Geometry
from trackreco.fitting.tables import Hypothesis
from trackreco.particles import ChargedName, Particle
from trackreco.schema import AnyCase, Length, Model, Momentum, NotNegative, Positive


class TrackModel(Model):
    """What finding and fitting both assume."""

    momentum: Positive[Momentum] | None = None
    """The momentum of every track, where there is no field or too little to measure it."""
    alignment_error: NotNegative[Length] = 0.0
    """How far planes may be out of place. It adds in quadrature to the error of every hit."""

    def hypothesis(self, particle: Particle, geometry: Geometry) -> Hypothesis:
        """In a field, a stated momentum sets only what material does, and q/p is still fitted."""
        qop = particle.charge / self.momentum if self.momentum else 0.0
        if qop and geometry.has_field:
            return Hypothesis(particle.species._replace(least_qop=abs(qop), most_qop=abs(qop)), 0.0)
        return Hypothesis(particle.species, qop)


class FitSettings(TrackModel):
    method: AnyCase[Literal["kalman"]] = "kalman"
    engine: AnyCase[Literal["auto", "vector", "general"]] = "auto"
    """`auto` takes the vector engine wherever that applies."""
    extrapolator: AnyCase[
        Literal[
            "runge-kutta",
            "analytic-1",
            "analytic-2",
            "analytic-3",
            "analytic-light",
            "analytic-central",
        ]
    ] = "runge-kutta"
    """Of the vector engine."""
    particle: Annotated[
        ChargedName, WrapValidator(lambda name, check: name if name == "truth" else check(name))
    ] = "pi"
    """The mass hypothesis, or `truth` for that of the simulated particle."""
    residuals: bool = False
    """Whether to write unbiased residuals. They come from the general engine."""
