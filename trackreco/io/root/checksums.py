"""The checksums that a file carries beside its events, so that damage to them is noticed.

ROOT has none of its own for most data. These cover the bytes of each object, and those of the
baskets of each chunk of events, so a reader checks only what it reads.

Other programs may add to a file, rewrite an object in it, or copy the checksums to another file, as
hadd does. So they name the file and the objects that they were taken of, and hold for no others.
"""

import json
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from typing import Any, TypeAlias

import xxhash

from trackreco.core.errors import InputError

CHECKSUMS = "checksums"  # The name of the string that holds them.
MAX_CHECKED_KEYS = 10  # The directory of a file of ours has fewer objects.
MAX_STRING_BYTES = 200_000_000  # No string of a file is unpacked if it is larger.

RootFile: TypeAlias = Any  # The top directory of a file, as uproot reads it.


def checksums_of(file: RootFile, tree: str) -> str:
    """Returns the JSON text of the checksums of all that a file holds, which has one tree."""
    objects = {name: file.key(name) for name in file.keys(cycle=False)}
    # Each chunk was written as one basket of each branch, which all branches have at least one of.
    stops = file[tree].branches[0].entry_offsets[1:]
    return json.dumps(
        {
            "uuid": file.file.hex_uuid,
            "objects": {
                name: {"key": _identity(key), "xxh3": _of_object(file, key)}
                for name, key in objects.items()
            },
            "chunks": [[int(stop), _of_chunk(file[tree], k)] for k, stop in enumerate(stops)],
        }
    )


class StoredChecksums:
    """Those of a file's checksums that hold for it. Making this checks the objects."""

    def __init__(self, file: RootFile, source: str) -> None:
        self._source, self._objects = source, set[str]()
        self._stops, self._unchecked = list[int](), dict[int, str]()
        _check_directory(file, source)
        if file.classnames(recursive=False).get(f"{CHECKSUMS};1") != "TObjString":
            return
        text = read_string(file, f"{CHECKSUMS};1", source)
        if (
            not text.startswith('{"uuid"')
            or (stored := json.loads(text))["uuid"] != file.file.hex_uuid
        ):
            return
        for name, entry in stored["objects"].items():
            if name in file and _identity(key := file.key(name)) == entry["key"]:
                self._compare(_of_object(file, key), entry["xxh3"], f"its '{name}'")
                self._objects.add(name)
        self._stops = [stop for stop, _ in stored["chunks"]]
        self._unchecked = dict(enumerate(checksum for _, checksum in stored["chunks"]))

    def check_entries(self, tree: Any, start: int, stop: int) -> None:
        """Checks the chunks that hold a range of a tree's entries, unless that has been done."""
        if start == stop or tree.object_path.strip("/").partition(";")[0] not in self._objects:
            return
        for k in range(bisect_right(self._stops, start), bisect_left(self._stops, stop) + 1):
            if k in self._unchecked:
                entries = f"entries {([0, *self._stops])[k]} to {self._stops[k] - 1}"
                self._compare(_of_chunk(tree, k), self._unchecked[k], entries)
                del self._unchecked[k]

    def _compare(self, found: str, stored: str, part: str) -> None:
        """Refuses a part of the file whose checksum is not the stored one."""
        if found != stored:
            raise InputError(
                f"{self._source}: the file is damaged: the checksum of {part} is wrong"
            )


def _check_directory(file: RootFile, source: str) -> None:
    """Refuses a file whose directory calls an object otherwise than the object calls itself.

    No checksum can cover the directory, because other programs rewrite it.
    """
    for name in file.keys(recursive=False)[:MAX_CHECKED_KEYS]:
        key = file.key(name)
        own = file.file.source.chunk(key.fSeekKey, key.fSeekKey + key.fKeylen).raw_data.tobytes()
        if not key.fName or key.fName.encode("utf-8", "surrogateescape") not in own:
            raise InputError(f"{source}: the file is damaged: its list of objects is wrong")


def read_string(file: RootFile, name: str, source: str) -> str:
    """Returns a string of a file, and refuses one that would take too much memory."""
    if (size := file.key(name).data_uncompressed_bytes) > MAX_STRING_BYTES:
        raise InputError(f"{source}: its '{name}' has {size:,} bytes, which is above the limit")
    return str(file[name])


def _identity(key: Any) -> list[int]:
    """Returns what tells an object from one of the same name that was written later."""
    return [key.fCycle, key.fDatime, key.fSeekKey]


def _of_object(file: RootFile, key: Any) -> str:
    """Returns the checksum of an object. That of a tree does not cover its baskets."""
    return _of_ranges(file.file.source, [(key.fSeekKey, key.fNbytes)])


def _of_chunk(tree: Any, number: int) -> str:
    """Returns the checksum of the baskets of this number, of all the branches in their order."""
    ranges = (
        (int(branch.member("fBasketSeek")[number]), int(branch.member("fBasketBytes")[number]))
        for branch in tree.branches
    )
    return _of_ranges(tree.file.source, ranges)


def _of_ranges(source: Any, ranges: Iterable[tuple[int, int]]) -> str:
    """Returns the checksum of ranges of a file's bytes, each given by its start and its length."""
    checksum = xxhash.xxh3_64()
    for start, length in ranges:
        checksum.update(source.chunk(start, start + length).raw_data)
    return checksum.hexdigest()
