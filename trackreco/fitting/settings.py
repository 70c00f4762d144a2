"""The settings of a fit."""

from typing import Annotated, Literal

from pydantic import Field, PlainValidator, WrapValidator

from trackreco.core.particles import ChargedParticleName, Particle
from trackreco.core.schema import (
    AnyCase,
    CommaSeparated,
    FieldStrength,
    Length,
    Momentum,
    NotNegative,
    Positive,
    StrictModel,
    Time,
    Triple,
)
from trackreco.core.units import parse_quantity
from trackreco.event_model.fit_tables import ParticleHypothesis
from trackreco.event_model.one_projection import unmeasured_axis
from trackreco.geometry.alignment_constants import has_calibration_constants
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.sensors.traits import HAS_ALTERNATIVES

# Settings that switch off all that a fit writes beside the track's own state.
NO_EXTRA_OUTPUT = {"at": (), "unbiased": False, "helix": (), "kinks": False, "residuals": False}
# Settings that make the general engine fit the single hits, and not points made of segments.
SINGLE_HIT_SETTINGS = {"engine": "general", "extrapolator": "runge-kutta", "measurements": "wires"}
# The values of `particle` that give each track a hypothesis of its own.
PER_TRACK_HYPOTHESES = "truth", "fitted", "measured"
# The settings that the vector engine can follow only at their defaults.
_GENERAL_ENGINE_ONLY = (
    *("method", "residuals", "at", "measurements", "update", "direction", "iterations"),
    *("smoothing", "scattering", "energy_loss", "constrain", "helix", "kinks", "second_order"),
)


def _time_or_common(value: object) -> float | str:
    """Parses the setting `start`, which is a time or the word "common"."""
    return "common" if str(value).strip().lower() == "common" else parse_quantity(value, "time")


# The name of a charged particle, or one of `PER_TRACK_HYPOTHESES`.
MassHypothesis = Annotated[
    ChargedParticleName,
    WrapValidator(lambda name, check: name if name in PER_TRACK_HYPOTHESES else check(name)),
]


class TrackModel(StrictModel):
    """The settings that finding and fitting share, which describe the tracks and their hits."""

    momentum: Positive[Momentum] | None = None
    """States the momentum of every track, where no field measures it.

    For `find` there is no default: `ca` then tries a range of momenta, and the other methods take
    1 GeV/c. `fit` takes by default the momentum that was given to `find`, and needs one if there is
    no field. In a field too weak to measure the momentum, this sets the scattering, and q/p is
    still fitted.
    """
    alignment_error: NotNegative[Length] = 0.0
    """Says how far the planes may be out of place, such as `30um`. It adds in quadrature to the
    error of every hit. Give it to both `find` and `fit`.
    """

    def hypothesis(self, particle: Particle, geometry: Geometry) -> ParticleHypothesis:
        """Returns what a fit assumes about a track of this particle.

        Without a field, a stated momentum fixes q/p. In a field it sets only the effects of
        material, and q/p is still fitted.
        """
        qop = particle.charge / self.momentum if self.momentum else 0.0
        if qop and geometry.has_field:
            return ParticleHypothesis(
                particle.species._replace(min_qop=abs(qop), max_qop=abs(qop)), 0.0
            )
        return ParticleHypothesis(particle.species, qop)


class FitSettings(TrackModel):
    """The settings of `fit`: the method, the hypothesis, the constraints, and what is written."""

    method: AnyCase[Literal["kalman", "daf", "global", "timtrack"]] = "kalman"
    """Chooses the fitter.

    - `kalman` is a [Kalman filter and smoother](methods/kalman-fit.md). It rejects no hit, and
      finds the side of each wire. A track's hits on one pixel or strip plane, or on one wire, share
      their weight equally.
    - `daf` is the [deterministic annealing filter](methods/annealing.md). A track's hits on one
      plane compete with each other and with noise. Take it for found tracks in drift chambers,
      which always hold some hits of other particles.
    - `global` is one least-squares fit with correlated scattering. It gives the result of `kalman`,
      more slowly.
    - `timtrack` also fits the [time and the speed](methods/timtrack.md), from raw times and
      charges.
    """
    engine: AnyCase[Literal["auto", "vector", "general"]] = "auto"
    """Chooses between the fast vector engine and the general engine.

    `auto` takes the [vector engine](methods/vector-fit.md) wherever it applies, which
    `trackreco info` tells. Only a plain `kalman` fit of one particle can use it, in any field.
    Tracks that it cannot fit accurately go to the general engine.
    """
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
    """Chooses how the vector engine transports a track from one station to the next. `analytic-1`,
    `analytic-2` and `analytic-central` are [less accurate](performance.md#extrapolators) than their
    errors say.
    """
    particle: Annotated[CommaSeparated[MassHypothesis], Field(min_length=1)] = ("pi",)
    """Sets the mass hypothesis, such as `e`, `mu`, `pi`, `K`, `proton` or `deuteron`. Any name of
    the `particle` package serves, and so does a PDG code. Drift times need the right mass for slow
    particles.

    With several, as in `pi,proton`, a track gets the first unless another is likelier by 3 in −2 ln
    L. Three words give each track a particle of its own:
    - `truth` takes it from the simulation.
    - `fitted` takes the track's `track_pdg`.
    - `measured` chooses by the mass that an earlier [fit with time](methods/timtrack.md) measured.
      If particles follow it, as in `measured,pi,proton`, it chooses among those.
    """
    residuals: bool = False
    """Writes each hit's unbiased residuals."""
    at: CommaSeparated[str] = ()
    """Also writes each track's [state](format.md#states) at these places: `target`, or the names or
    ids of planes. An example is `--at target,tof`, and by default there is none. For a place where
    there is nothing, add a [named plane](geometry.md#planes) to the geometry.
    """
    unbiased: bool = False
    """Leaves the track's hits on a plane out of its state `at` that plane. They are removed from
    the smoothed fit, with no refit.
    """
    constrain: CommaSeparated[
        AnyCase[Literal["beam", "vertex", "energy", "start", "speed", "mass"]]
    ] = ()
    """Names the constraints on each track, of which there are none by default.

    - `beam` starts the track in the geometry's `target`, which must have a size. The stages
      `vertex` and `decay` refuse such tracks.
    - `vertex` makes it pass exactly through the target's centre, or through `point`.
    - `energy` gives it the energy of the nearest cluster in a [calorimeter](geometry.md#sensors).
      Give the right `particle`.
    - `start` makes it leave the target at the time `start`.
    - `speed` gives it the speed `beta`.
    - `mass` gives it the speed that follows from its momentum and the mass hypothesis.

    The last three need the method [`timtrack`](methods/timtrack.md).
    """
    point: Annotated[CommaSeparated[Length], Field(min_length=3, max_length=3)] | None = None
    """Gives x, y and z of the point that the `vertex` constraint holds tracks to. The default is
    the target's centre.
    """
    start: Annotated[float | str, PlainValidator(_time_or_common)] = 0.0
    """Gives the time in ns at which tracks leave the target, for the `start` constraint. `common`
    takes it from the other tracks of the same collision.
    """
    start_jitter: NotNegative[Time] = 0.0
    """Gives the error of a stated `start`."""
    beta: Annotated[float, Field(gt=0, le=1)] = 1.0
    """Gives the speed that the `speed` constraint holds tracks to, in units of c."""
    charges: bool = True
    """Lets `timtrack` measure the speed from the `amp` of the hits too, which must then be an
    energy.
    """
    anneal: bool | None = None
    """Lets `timtrack` weigh hits as `daf` does. By default it does so if the detector has wires."""
    constraint_chi2: Positive[float] = 25.0
    """Leaves out a constraint that would add more than this to a track's χ². A calorimeter's
    cluster that is further from the track than this χ² is left out too.
    """
    helix: CommaSeparated[AnyCase[Literal["perigee", "kaltest"]]] = ()
    """Also writes [helix parameters](format.md#helices), in one or both of two conventions. By
    default none are written.
    """
    kinks: bool = False
    """Writes how much the track scatters after each hit."""
    second_order: bool = False
    """Averages the transport over the track's errors. This centres the pulls of poorly measured
    tracks, and takes four times as long.
    """
    temperatures: Annotated[CommaSeparated[Positive[float]], Field(min_length=1)] = (81, 9, 4, 1, 1)
    """Sets the annealing schedule. The errors are too large unless it ends at 1."""
    chi2_cut: Annotated[float, Field(gt=0, le=1000)] | None = None
    """Sets the χ² at which annealing finds a hit as likely to be noise as to belong to the track.
    The default is 13, or 9 for `timtrack`.
    """

    # Group: Settings for comparing methods
    # These are for comparing methods, and for checks. None of them improves a fit.
    measurements: AnyCase[Literal["wires", "segments"]] = "wires"
    """Chooses what is fitted in drift chambers. `wires` fits each wire's hit. `segments` first
    condenses the wires of each chamber to one point.
    """
    sides: AnyCase[Literal["fitted", "truth"]] = "fitted"
    """Chooses how the side of each wire is found. `fitted` leaves it to the fit. `truth` takes it
    from the simulation, and drops the hits of other particles.
    """
    update: AnyCase[
        Literal["diffuse", "conventional", "joseph", "swerling", "sequential", "square-root", "ud"]
    ] = "diffuse"
    """Chooses the form of the Kalman filter. `diffuse` needs no starting covariance. The others are
    the classic forms, which start from `start_errors`.
    """
    start_errors: tuple[
        Positive[Length], Positive[Length], Positive[float], Positive[float], Positive[float]
    ] = (1, 1, 0.01, 0.01, 0.1)
    """Gives the starting errors of the classic forms: of u and v in mm, of the slopes du and dv,
    and of q/p in c/GeV. The start is taken out of the result again, so they change only the
    rounding. From about 10⁵ times the default, the rounding spoils the fit.
    """
    direction: AnyCase[Literal["forward", "backward"]] = "forward"
    """Chooses the direction of the filter. `backward` filters from the last hit to the first."""
    iterations: Positive[int] | None = None
    """Limits the iterations of the fit, which are counted once the hits are weighed. The track is
    then taken as it is, however far off. By default the fit iterates until it converges.
    """
    smoothing: bool = True
    """Runs the smoother after the filter. Without it, the state is given where the filter ends,
    which for a forward filter is on the plane of the last hit.
    """
    scattering: bool = True
    """Allows for multiple scattering in material."""
    energy_loss: bool = True
    """Allows for energy loss in material."""
    constant_field: Triple[FieldStrength] | None = None
    """Gives a uniform field `[bx, by, bz]`, in place of the default, which is the geometry's field.
    It holds for the fit alone. To change the field for every stage, change the geometry.
    """
    field_scale: float = 1.0
    """Multiplies the field. Like `constant_field`, it holds for the fit alone."""

    def hypothesis(self, particle: Particle, geometry: Geometry) -> ParticleHypothesis:
        """Returns what the fit assumes, with scattering and energy loss switched on or off."""
        species, qop = super().hypothesis(particle, geometry)
        switched = species._replace(
            scattering_scale=float(self.scattering), energy_loss_scale=float(self.energy_loss)
        )
        return ParticleHypothesis(switched, qop)

    @property
    def is_timed(self) -> bool:
        """Tells whether the time and the speed are fitted too."""
        return self.method == "timtrack"

    @property
    def compares_particles(self) -> bool:
        """Tells whether each track is fitted as several particles, to keep the likeliest."""
        return len(self.particle) > 1 and self.particle[0] != "measured"

    @property
    def noise_chi2(self) -> float:
        """Returns `chi2_cut`, or its default.

        That is tighter in a fit with time, because wrong drift times are all early. Their effects
        on a track's position cancel, but those on its time add up.
        """
        return self.chi2_cut or (9.0 if self.is_timed else 13.0)

    def anneals(self, geometry: Geometry) -> bool:
        """Tells whether hits are weighed by deterministic annealing."""
        wanted = geometry.has_trait(HAS_ALTERNATIVES) if self.anneal is None else self.anneal
        return self.method == "daf" or (self.is_timed and wanted)

    @property
    def needing_general_engine(self) -> list[str]:
        """Returns the names of the settings in use that only the general engine has."""
        defaults = type(self).model_fields
        keys = [key for key in _GENERAL_ENGINE_ONLY if getattr(self, key) != defaults[key].default]
        return [*keys, "particle"] if self.compares_particles else keys

    def conflict(self, geometry: Geometry) -> str | None:
        """Returns why the settings conflict with each other or with the geometry, or else None."""
        segments, true_sides = self.measurements == "segments", self.sides == "truth"
        has_target = (
            geometry.target
            or "target" in geometry.planes_by_name
            or geometry.has(SensorKind.ORIGIN)
        )
        beam, energy = "beam" in self.constrain, "energy" in self.constrain
        refits = self.constrain or self.kinks or self.second_order
        constraints, planes = set(self.constrain), geometry.planes
        is_classic = (
            segments or true_sides or self.update != "diffuse" or self.direction == "backward"
        )
        # The first constant is the time offset.
        has_times = has_calibration_constants(planes)[:, 0].any()
        measures_speed = has_times or planes["amp_variance"][:, 0].any()
        # Each message stands before the condition under which it is given.
        conflicts = {
            "particle: 'measured' comes first": "measured" in self.particle[1:],
            f"'{geometry.name}' has no field, so it measures no masses": "measured" in self.particle
            and not geometry.has_field,
            f"no sensor of '{geometry.name}' measures a time or a charge": self.is_timed
            and not measures_speed,
            "timtrack is a forward fit of single hits, by its own update": self.is_timed
            and is_classic,
            "constraints on the start, speed or mass need --method timtrack": constraints
            & {"start", "speed", "mass"}
            and not self.is_timed,
            "constrain: choose one of 'speed' and 'mass'": constraints >= {"speed", "mass"},
            "constrain: choose one of 'beam' and 'vertex'": constraints >= {"beam", "vertex"},
            f"'{geometry.name}' has no target, so the vertex needs a 'point'": "vertex"
            in constraints
            and not (self.point or geometry.target),
            "particle: 'truth' stands alone, and so does 'fitted'": {"truth", "fitted"}
            & set(self.particle)
            and len(self.particle) > 1,
            "the global fit has no 'update'": self.method == "global" and self.update != "diffuse",
            "'sides: truth' leaves nothing to anneal": true_sides and self.method == "daf",
            "segment points give no residuals": segments and (self.residuals or self.unbiased),
            f"'{geometry.name}' has no target": ("target" in self.at or "start" in constraints)
            and not has_target,
            "'unbiased' is about the states that 'at' asks for": self.unbiased and not self.at,
            f"'{geometry.name}' has no wires": (segments or true_sides)
            and not geometry.has_trait(HAS_ALTERNATIVES),
            f"'{geometry.name}' has no target with a size, for a beam spot": beam
            and not geometry.target_errors.any(),
            f"'{geometry.name}' has no calorimeter": energy
            and not geometry.has(SensorKind.CALORIMETER),
            "an energy constraint needs a momentum that the field measures": energy
            and (self.momentum or not geometry.has_field),
            f"'{geometry.name}' has no field, so tracks are no helices": self.helix
            and not geometry.has_field,
            f"'{geometry.name}' sees tracks in one projection, which is too little for a helix, "
            "or a constraint on the beam, vertex or energy": (
                self.helix or constraints & {"beam", "vertex", "energy"}
            )
            and geometry.derived(unmeasured_axis) is not None,
            "constraints, kinks and second_order need a forward fit of single hits": refits
            and (segments or self.direction == "backward"),
        }
        return next((message for message, holds in conflicts.items() if holds), None)

    @property
    def changes_field(self) -> bool:
        """Tells whether the fit uses another field than the geometry's."""
        return self.constant_field is not None or self.field_scale != 1
