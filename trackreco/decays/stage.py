"""Finds the two-body decays of some events."""

import numpy as np

from trackreco.decays.pairs import BOND, CANDIDATE, CHANNEL, find_decays
from trackreco.detector.geometry import Geometry
from trackreco.errors import InputError
from trackreco.events import MOMENTUM, POSITION, Collection, Events, cleared_from, extended, grouped
from trackreco.fitting.tracks import read_fitted
from trackreco.jit import Array, filled, records
from trackreco.particles import Decay, DecayText, parse_decay
from trackreco.schema import Model, NotNegative, OneOrMore, Positive
from trackreco.vertexing.primary import VERTEX

PROMPT = 1e-3  # mm of cτ, below which a particle decays where it was made


class DecaySettings(Model):
    decay: OneOrMore[DecayText] = ()
    """Such as `K0S -> pi+ pi-`. Charge conjugates are included."""
    max_chi2: Positive[float] = 10.8
    """Of the daughters' common vertex, which has one degree of freedom."""
    min_displacement: NotNegative[float] | None = None
    """The χ² between each daughter and the primary vertex. By default 16, or 0 if it is prompt."""
    max_pointing: Positive[float] = 18.4
    """The χ² between the mother and the primary vertex, which has two degrees of freedom."""
    min_significance: float | None = None
    """The decay length over its error. By default 3, or any if the mother is prompt."""


def check(geometry: Geometry, settings: DecaySettings) -> None:
    if not settings.decay:
        raise InputError("name a decay, as in -d 'K0S -> pi+ pi-'")
    if not geometry.has_field:
        raise InputError(f"'{geometry.name}' has no field, so it measures no momenta and no masses")
    for text in settings.decay:
        if neutral := [d.name for d in parse_decay(text).daughters if d.charge == 0]:
            raise InputError(f"in '{text}', {neutral[0]} is neutral and leaves no track")


def decay(events: Events, geometry: Geometry, settings: DecaySettings) -> Events:
    check(geometry, settings)
    rows, decays = Collection(events, "track"), _with_conjugates(settings.decay)
    tracks, channels = read_fitted(rows, geometry), _channels(decays, settings)
    vertices, bonds = _primary_vertices(rows)
    found = filled(
        CANDIDATE,
        len(tracks),
        lambda out: find_decays(
            geometry.detector, tracks, rows.offsets, vertices, channels, bonds, out
        ),
    )
    offsets, mothers = grouped(found["event"], len(events)), [d.mother for d in decays]
    columns = {
        "status": np.zeros(len(found), np.int32),
        "pdg": np.array([mother.pdg for mother in mothers], np.int32)[found["channel"]],
        "q": np.array([mother.charge for mother in mothers], np.int32)[found["channel"]],
        "vertex": np.where(np.isnan(found["pointing"]), -1, 0).astype(np.int32),
        **dict(zip((*POSITION, *MOMENTUM), found["state"].T)),
    }
    for name in "mass", "length", "ctau":
        columns[name], columns[f"{name}_err"] = found[name].T
    columns |= {"chi2": found["chi2"], "ndf": np.ones(len(found), np.int32)}
    columns["pointing_chi2"] = found["pointing"]
    daughters = {
        "decay": np.repeat(np.arange(len(found)) - offsets[found["event"]], 2).astype(np.int32),
        "track": rows.local(found["daughters"].ravel()),
        "subdecay": np.full(2 * len(found), -1, np.int32),
    }
    return extended(
        cleared_from(events, "decay"), decay=(offsets, columns), daughter=(2 * offsets, daughters)
    )


def _with_conjugates(texts: tuple[str, ...]) -> list[Decay]:
    """A decay to the same daughters as its conjugate cannot be told from it, and counts once."""
    decays: dict[tuple[int, ...], Decay] = {}
    for given in map(parse_decay, texts):
        for one in given, given.conjugate:
            decays.setdefault((abs(one.mother.pdg), *sorted(d.pdg for d in one.daughters)), one)
    return list(decays.values())


def _channels(decays: list[Decay], settings: DecaySettings) -> Array:
    channels = records(CHANNEL, len(decays))
    for i, one in enumerate(decays):
        displacement, significance = (0.0, -np.inf) if one.mother.ctau < PROMPT else (16.0, 3.0)
        channels[i] = (
            [daughter.mass for daughter in one.daughters],
            [daughter.charge for daughter in one.daughters],
            settings.max_chi2,
            displacement if settings.min_displacement is None else settings.min_displacement,
            settings.max_pointing,
            significance if settings.min_significance is None else settings.min_significance,
        )
    return channels


def _primary_vertices(tracks: Collection) -> tuple[Array, Array]:
    """A VERTEX for each event, of no tracks if it has none, and a BOND for each track."""
    rows, links = Collection(tracks.events, "vertex"), Collection(tracks.events, "vertextrack")
    vertices, bonds = records(VERTEX, len(tracks.events)), records(BOND, len(tracks))
    if rows.columns:
        exists = np.diff(rows.offsets) > 0
        main = rows.offsets[:-1][exists]
        vertices["position"][exists] = rows.matrix(POSITION)[main]
        vertices["covariance"][exists] = rows.covariances(POSITION)[main]
        vertices["tracks"][exists] = rows.integers("ntracks")[main]
    if links.columns:
        in_main = links.integers("vertex") == 0
        bonds["weight"][links.links("track", tracks)[in_main]] = links.numbers("weight")[in_main]
    return vertices, bonds
