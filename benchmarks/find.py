"""Times two finders beside that of ACTS, and the cellular automaton against multiplicity."""

from functools import partial

import numpy as np

import trackreco

from acts_telescope import geometry, run_acts
from figures import scaled
from timing import print_ratios, race, seconds

EVENTS, TRACKS, SEED, ROUNDS = 30, 200, 20261222, 5
METHODS = {"ca": "Cellular automaton", "ckf": "Combinatorial Kalman finder"}
ACTS_STEPS = (
    "SpacePointMaker",
    "GridTripletSeedingAlgorithm",
    "TrackParamsEstimationAlgorithm",
    "TrackFindingAlgorithm",
    "GreedyAmbiguityResolutionAlgorithm",
)


def against_acts() -> None:
    detector, reference = geometry(), run_acts(EVENTS, TRACKS, SEED, find=True)
    hits, efficiencies = reference.hits(), []
    ours = {method: partial(trackreco.find, hits, detector, method=method) for method in METHODS}
    for name, found in {
        "ACTS": reference.found(),
        **{m: find() for m, find in ours.items()},
    }.items():
        figures = trackreco.evaluate(found, detector)["finding"]
        efficiencies.append(figures["efficiency"])
        print(f"{name}: {figures['efficiency']:.2%} found, {figures['ghost_rate']:.2%} ghosts")
    if min(efficiencies[1:]) < efficiencies[0]:
        raise SystemExit("trackreco finds fewer tracks, so its time means nothing")

    def acts() -> float:
        steps = run_acts(EVENTS, TRACKS, SEED, find=True).seconds
        return sum(steps[name] for name in ACTS_STEPS)

    contenders = {
        "ACTS seeding, combinatorial filter and ambiguity resolution": acts,
        **{METHODS[method]: partial(seconds, find) for method, find in ours.items()},
    }
    print_ratios(race(contenders, ROUNDS), EVENTS * TRACKS)


def against_multiplicity() -> None:
    print(
        "\n| Times `central` | Findable tracks | Hits | µs a track | Found | Ghosts | Too dense |"
    )
    print("|---:" * 7 + "|")
    for scale, count in (0.05, 400), (0.2, 100), (0.5, 40), (1, 20), (2, 10), (3, 3), (6, 1):
        events = trackreco.simulate(
            scaled("cbm", "central", scale), count, preset="central", seed=SEED
        )
        found = trackreco.find(events)
        taken, figures = (
            seconds(lambda events=events: trackreco.find(events)),
            trackreco.evaluate(found),
        )
        finding = figures["finding"]
        cells = [
            *(
                f"{scale:g}",
                f"{finding['findable'] / count:,.0f}",
                f"{figures['hits'] / count:,.0f}",
            ),
            *(f"{1e6 * taken / finding['findable']:,.0f}", f"{100 * finding['efficiency']:.1f} %"),
            f"{100 * (finding['ghost_rate'] or 0):.1f} %",
            f"{np.count_nonzero(found.find_status)} of {count}",
        ]
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    against_acts()
    against_multiplicity()
