"""What a stage cannot avoid: uproot reads its input, and writes its output.

plain_copy.py INPUT OUTPUT COPY prints the seconds that it spent on fetching OUTPUT, which are no
part of that work. The chunks and the compression are those of trackreco.
"""

import sys
import time
from collections import defaultdict
from itertools import pairwise

import awkward as ak
import uproot


def grouped(events: ak.Array) -> dict[str, ak.Array]:
    """A collection shares one counter."""
    collections = defaultdict(dict)
    for name in events.fields:
        if events[name].ndim > 1:
            collection, _, column = name.partition("_")
            collections[collection][column] = events[name]
    scalars = {
        name: events[name] for name in events.fields if events[name].ndim == 1 and name[0] != "n"
    }
    return scalars | {name: ak.zip(columns) for name, columns in collections.items()}


def main(source: str, made: str, copy: str) -> None:
    spare, tree = 0.0, None
    with (
        uproot.open(source, array_cache=None) as file,
        uproot.recreate(copy, compression=uproot.ZSTD(1)) as out,
    ):
        start = time.perf_counter()
        wanted = uproot.open(made, array_cache=None)["events"]
        edges, spare = wanted["event"].entry_offsets, time.perf_counter() - start
        for first, stop in pairwise(edges):
            file["events"].arrays(entry_start=first, entry_stop=stop)
            start = time.perf_counter()
            branches = grouped(wanted.arrays(entry_start=first, entry_stop=stop))
            spare += time.perf_counter() - start
            if tree is None:
                tree = out.mktree(
                    "events", {name: one.type.content for name, one in branches.items()}
                )
            tree.extend(branches)
    print(spare)


if __name__ == "__main__":
    main(*sys.argv[1:])
