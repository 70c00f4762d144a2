"""The settings of a fit."""

from typing import Annotated, Literal

from pydantic import Field, PlainValidator, WrapValidator

from trackreco.detector.corrections import have_constants
from trackreco.detector.geometry import Geometry
from trackreco.detector.sensors import Kind
from trackreco.fitting.tables import Hypothesis
from trackreco.particles import ChargedName, Particle
from trackreco.schema import (
    AnyCase,
    Length,
    Model,
    Momentum,
    NotNegative,
    Positive,
    Tesla,
    Time,
    Triple,
    Words,
)
from trackreco.units import quantity

STATE_ALONE = {"at": (), "unbiased": False, "helix": (), "kinks": False, "residuals": False}
HIT_BY_HIT = {"engine": "general", "extrapolator": "runge-kutta", "measurements": "wires"}
BY_TRACK = "truth", "fitted", "measured"  # ways to give each track a particle of its own


def _time_or_common(value: object) -> float | str:
    return "common" if str(value).strip().lower() == "common" else quantity(value, "time")


Hypothesised = Annotated[
    ChargedName, WrapValidator(lambda name, check: name if name in BY_TRACK else check(name))
]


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
    method: AnyCase[Literal["kalman", "daf", "global", "timtrack"]] = "kalman"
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
    particle: Annotated[Words[Hypothesised], Field(min_length=1)] = ("pi",)
    """The mass hypothesis, or `truth`. Of several, the first holds unless another beats it.

    `fitted` takes each track's `pdg`. `measured` chooses by the masses of an earlier fit with
    time, among any particles that follow it.
    """
    residuals: bool = False
    """Whether to write unbiased residuals."""
    at: Words[str] = ()
    """Where else to give each track's state: `target`, or the names or ids of planes."""
    unbiased: bool = False
    """Whether a state `at` a plane leaves out the track's hits on that plane."""
    constrain: Words[AnyCase[Literal["beam", "vertex", "energy", "start", "speed", "mass"]]] = ()
    """Tracks start in the target or at its very centre, or have the energy of the calorimeter's
    cluster, or the `start` time, or the speed `beta`, or that of their momentum and mass."""
    point: Annotated[Words[Length], Field(min_length=3, max_length=3)] | None = None
    """Where they start, in place of the target's centre."""
    start: Annotated[float | str, PlainValidator(_time_or_common)] = 0.0
    """When they leave the target. `common` takes it from the other tracks of their collision."""
    start_jitter: NotNegative[Time] = 0.0
    """The error of a `start` that is stated."""
    beta: Annotated[float, Field(gt=0, le=1)] = 1.0
    charges: bool = True
    """Whether a fit with time takes the charges that hits have."""
    anneal: bool | None = None
    """Whether a fit with time weighs its hits as `daf` does. By default, if there are wires."""
    constraint_chi2: Positive[float] = 25.0
    """A constraint that would add more to a track's χ² is left out."""
    helix: Words[AnyCase[Literal["perigee", "kaltest"]]] = ()
    """Conventions in which to give helix parameters."""
    kinks: bool = False
    """Whether to write how much the track scatters after each hit."""
    second_order: bool = False
    """Whether to average transport over the track's errors."""
    temperatures: Annotated[Words[Positive[float]], Field(min_length=1)] = (81, 9, 4, 1, 1)
    """The annealing schedule."""
    chi2_cut: Annotated[float, Field(gt=0, le=1000)] | None = None
    """At which a hit is as likely to be noise. By default 13, or 9 in a fit with time."""
    measurements: AnyCase[Literal["wires", "segments"]] = "wires"
    """`segments` first makes one point of the wires in each chamber."""
    sides: AnyCase[Literal["fitted", "truth"]] = "fitted"
    update: AnyCase[
        Literal["diffuse", "conventional", "joseph", "swerling", "sequential", "square-root", "ud"]
    ] = "diffuse"
    start_errors: tuple[
        Positive[Length], Positive[Length], Positive[float], Positive[float], Positive[float]
    ] = (1, 1, 0.01, 0.01, 0.1)
    """Of u, v, du, dv and q/p, for every update but `diffuse`."""
    direction: AnyCase[Literal["forward", "backward"]] = "forward"
    iterations: Positive[int] | None = None
    """At most. The track is then taken as it is. By default, as many as it needs to settle."""
    smoothing: bool = True
    """Without it, the state is given where the filter ends."""
    scattering: bool = True
    energy_loss: bool = True
    constant_field: Triple[Tesla] | None = None
    """In place of the geometry's."""
    field_scale: float = 1.0

    def hypothesis(self, particle: Particle, geometry: Geometry) -> Hypothesis:
        species, qop = super().hypothesis(particle, geometry)
        switches = {"scatters": float(self.scattering), "slows": float(self.energy_loss)}
        return Hypothesis(species._replace(**switches), qop)

    @property
    def is_timed(self) -> bool:
        return self.method == "timtrack"

    @property
    def compares(self) -> bool:
        """Whether each track is fitted as several particles."""
        return len(self.particle) > 1 and self.particle[0] != "measured"

    @property
    def noise_chi2(self) -> float:
        """Wrong drift times are all early. Their pulls on a track cancel, but not on its time."""
        return self.chi2_cut or (9.0 if self.is_timed else 13.0)

    def anneals(self, geometry: Geometry) -> bool:
        wanted = geometry.has(Kind.WIRE) if self.anneal is None else self.anneal
        return self.method == "daf" or (self.is_timed and wanted)

    @property
    def beyond_vector_engine(self) -> list[str]:
        """The settings that are in use, and that only the general engine has."""
        defaults = type(self).model_fields
        keys = [key for key in _GENERAL if getattr(self, key) != defaults[key].default]
        return keys + ["particle"] * self.compares

    def clash(self, geometry: Geometry) -> str | None:
        """Why these settings do not go together, if they do not."""
        segments, told = self.measurements == "segments", self.sides == "truth"
        has_target = geometry.target or "target" in geometry.named or geometry.has(Kind.ORIGIN)
        beam, energy = "beam" in self.constrain, "energy" in self.constrain
        refits = self.constrain or self.kinks or self.second_order
        held, planes = set(self.constrain), geometry.planes
        is_classic = segments or told or self.update != "diffuse" or self.direction == "backward"
        has_clock = have_constants(planes)[:, 0].any() or planes["amp_variance"][:, 0].any()
        clashes = {
            "particle: 'measured' comes first": "measured" in self.particle[1:],
            f"'{geometry.name}' has no field, so it measures no masses": "measured" in self.particle
            and not geometry.has_field,
            f"no sensor of '{geometry.name}' measures a time or a charge": self.is_timed
            and not has_clock,
            "timtrack is a forward fit of single hits, by its own update": self.is_timed
            and is_classic,
            "constraints on the start, speed or mass need --method timtrack": held
            & {"start", "speed", "mass"}
            and not self.is_timed,
            "constrain: choose one of 'speed' and 'mass'": held >= {"speed", "mass"},
            "constrain: choose one of 'beam' and 'vertex'": held >= {"beam", "vertex"},
            f"'{geometry.name}' has no target, so the vertex needs a 'point'": "vertex" in held
            and not (self.point or geometry.target),
            "particle: 'truth' stands alone, and so does 'fitted'": {"truth", "fitted"}
            & set(self.particle)
            and len(self.particle) > 1,
            "the global fit has no 'update'": self.method == "global" and self.update != "diffuse",
            "'sides: truth' leaves nothing to anneal": told and self.method == "daf",
            "segment points give no residuals": segments and (self.residuals or self.unbiased),
            f"'{geometry.name}' has no target": ("target" in self.at or "start" in held)
            and not has_target,
            "'unbiased' is about the states that 'at' asks for": self.unbiased and not self.at,
            f"'{geometry.name}' has no wires": (segments or told) and not geometry.has(Kind.WIRE),
            f"'{geometry.name}' has no target with a size, for a beam spot": beam
            and not geometry.target_errors.any(),
            f"'{geometry.name}' has no calorimeter": energy and not geometry.has(Kind.CALORIMETER),
            "an energy constraint needs a momentum that the field measures": energy
            and (self.momentum or not geometry.has_field),
            f"'{geometry.name}' has no field, so tracks are no helices": self.helix
            and not geometry.has_field,
            "constraints, kinks and second_order need a forward fit of single hits": refits
            and (segments or self.direction == "backward"),
        }
        return next((why for why, holds in clashes.items() if holds), None)

    @property
    def changes_field(self) -> bool:
        return self.constant_field is not None or self.field_scale != 1


_GENERAL = (
    *("method", "residuals", "at", "measurements", "update", "direction", "iterations"),
    *("smoothing", "scattering", "energy_loss", "constrain", "helix", "kinks", "second_order"),
)
