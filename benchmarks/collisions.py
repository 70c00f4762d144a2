"""Vertices and decays among the tracks of other programs."""

from pathlib import Path
from typing import NamedTuple

import awkward as ak
import numpy as np

import trackreco

from outside import imported

K0S, PEAK, SIDEBANDS = "K0S -> pi+ pi-", 0.010, (0.020, 0.080)


class Pileup(NamedTuple):
    found: int  # of the reference vertices, within 3 of their σ
    largest_missed: int  # in tracks
    vertices: int


class Peak(NamedTuple):
    mass: float
    mass_err: float
    signal: float  # these two within ±10 MeV, by the sidebands
    background: float


def pileup_figures(folder: Path, **settings: object) -> Pileup:
    events = imported(folder / "vertexing_event_mu20_tracks.csv", "pileup.yaml")
    ours = np.array(trackreco.vertex(events, **settings).vertex_z[0])
    path = folder / "vertexing_event_mu20_vertices_AMVF.csv"
    z, variance, tracks = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(2, 11, 12)).T
    is_found = np.abs(ours - z[:, None]).min(axis=1) < 3 * np.sqrt(variance)
    return Pileup(int(is_found.sum()), int(tracks[~is_found].max(initial=0)), len(ours))


def kaon_peak(folder: Path, **settings: object) -> Peak:
    events = trackreco.vertex(imported(folder / "tracks.csv", "cms.yaml"))
    events = trackreco.decay(events, decay=K0S, **settings)
    figures = trackreco.evaluate(events)["decays"]["K0S"]
    offsets = np.abs(ak.flatten(events.decay_mass).to_numpy() - figures["known_mass"])
    beside = np.sum((offsets > SIDEBANDS[0]) & (offsets < SIDEBANDS[1]))
    background, peak = float(beside * PEAK / np.ptp(SIDEBANDS)), figures["peak"]
    return Peak(
        peak["mass"], peak["mass_err"], float(np.sum(offsets < PEAK) - background), background
    )
