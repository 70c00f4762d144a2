"""A folder that holds the events of one run as many ROOT files, which are called parts.

Its index names the run by a digest, and gives the number of parts once the run has finished. So an
interrupted run can resume, and a reader can tell whether all parts are there.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import filterfalse
from pathlib import Path
from typing import Any

from trackreco.core.errors import InputError
from trackreco.io.root.streams import writing
from trackreco.io.root.trees import TREE, RootTree, open_root

INDEX = "parts.json"  # The name of the index.
MAX_PARTS = 10**7  # An index that claims so many parts is taken to be damaged.
# The names of the files that a run makes, hidden and unfinished ones included.
_OWN_FILE = re.compile(r"\.*(part-\d+\.(root|json)|parts\.json)(\.\w+\.partial)?")


class PartitionedDataset:
    """The files in one folder of parts.

    A part exists only once it is complete. A hidden file beside it has the counts for the summary.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.index = folder, folder / INDEX

    def path(self, number: int) -> Path:
        """Returns the path of the part of this number."""
        return self.folder / f"part-{number:06}.root"

    def begin(self, run: str, replace: bool) -> int:
        """Prepares the folder for a run, and returns how many parts of another run it removed.

        `run` is a digest of all that the parts depend on. The parts of the same run are kept. Those
        of another are removed if `replace` is true, and are otherwise an error.
        """
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.folder}: cannot write there: {error.strerror}") from None
        if self.index.exists() and self._read_index()["run"] == run:
            return 0
        if (others := self.count()) and not (replace and self.index.exists()):
            raise InputError(
                f"{self.folder}: it holds the parts of a run with other inputs or settings, "
                "another --chunk-size or --drop, or other code; remove it, or name another"
            )
        self._clear()
        _write_json(self.index, {"run": run, "parts": None})
        return others

    def count(self) -> int:
        """Returns the number of parts that exist."""
        return len(list(self.folder.glob("part-*.root")))

    def finish(self, count: int) -> None:
        """Records that the run is complete, with so many parts."""
        _write_json(self.index, self._read_index() | {"parts": count})

    def store_counts(self, number: int, counts: list[Counter[str]]) -> None:
        """Stores what each stage has counted in a part, for the summary of a run that resumes."""
        _write_json(self._counts_path(number), counts)

    def counts(self, number: int) -> list[Counter[str]] | None:
        """Returns the stored counts of a part, or None if it is yet to be made or is damaged."""
        with suppress(OSError, ValueError, InputError), self.path(number).open("rb") as stream:
            RootTree(open_root(stream, stream.name), TREE, stream.name).check_whole()
            return list(map(Counter, json.loads(self._counts_path(number).read_bytes())))
        return None

    def paths(self) -> list[Path]:
        """Returns the paths of all parts. It refuses a run that is unfinished or lacks a part."""
        if not self.index.exists():
            raise InputError(f"{self.folder}: is a folder, and not one of parts; name its files")
        if (count := self._read_index()["parts"]) is None:
            raise InputError(f"{self.folder}: its run has not finished; repeat it, and it resumes")
        for path in filterfalse(Path.exists, map(self.path, range(count))):
            raise InputError(f"{path}: it is missing; repeat its run, which makes it again")
        return [self.path(number) for number in range(count)]

    def remove(self) -> None:
        """Removes the run's files, and the folder too if that leaves it empty."""
        self._clear()
        with suppress(OSError):  # It may hold other files too.
            self.folder.rmdir()

    def _clear(self) -> None:
        """Removes the run's files. The index goes last, so that no part is ever without one."""
        for path in sorted(self.folder.iterdir(), key=lambda path: path == self.index):
            if _OWN_FILE.fullmatch(path.name):
                path.unlink(missing_ok=True)

    def _counts_path(self, number: int) -> Path:
        """Returns the path of the hidden file that has a part's counts."""
        return self.folder / f".{self.path(number).stem}.json"

    def _read_index(self) -> dict[str, Any]:
        """Returns the index: the digest of the `run`, and its number of `parts` or None."""
        with suppress(OSError, ValueError, TypeError, KeyError):
            stored = json.loads(self.index.read_bytes())
            run, count = stored["run"], stored["parts"]
            if count is None or (isinstance(count, int) and 0 < count < MAX_PARTS):
                return {"run": run, "parts": count}
        raise InputError(f"{self.index}: it is damaged or unreadable")


def _write_json(path: Path, data: object) -> None:
    """Writes a JSON file, which appears only when it is complete."""
    with writing(str(path)) as stream:
        stream.write(f"{json.dumps(data)}\n".encode())


def files_in(paths: Iterable[str]) -> list[str]:
    """Returns the paths, with the parts of each folder in place of that folder."""
    return [
        str(file)
        for path in paths
        for file in (
            PartitionedDataset(Path(path)).paths()
            if path != "-" and Path(path).is_dir()
            else [path]
        )
    ]
