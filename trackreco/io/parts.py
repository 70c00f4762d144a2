"""A folder that holds the events of one run as many ROOT files, and says whether they are all."""

import json
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import filterfalse
from pathlib import Path
from typing import Any

from trackreco.errors import InputError
from trackreco.io.streams import writing
from trackreco.io.trees import check_whole

INDEX = "parts.json"
_OURS = re.compile(r"\.*(part-\d+\.(root|json)|parts\.json)(\.\w+\.partial)?")


class Parts:
    """A part exists only once it is whole. A hidden file beside it has the counts of its stages."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.index = folder, folder / INDEX

    def path(self, number: int) -> Path:
        return self.folder / f"part-{number:06}.root"

    def begin(self, run: str, replace: bool) -> int:
        """`run` is a digest of all that the parts depend on. Those of another may be `replace`d.

        Returns how many were.
        """
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.folder}: cannot write there: {error.strerror}") from None
        if self.index.exists() and self._read()["run"] == run:
            return 0
        if (others := self.count()) and not (replace and self.index.exists()):
            raise InputError(
                f"{self.folder}: it holds the parts of a run with other inputs or settings, "
                "or another --chunk-size or --drop; remove it, or name another"
            )
        self._clear()
        _write_json(self.index, {"run": run, "parts": None})
        return others

    def count(self) -> int:
        return len(list(self.folder.glob("part-*.root")))

    def finish(self, count: int) -> None:
        _write_json(self.index, self._read() | {"parts": count})

    def note(self, number: int, counts: list[Counter[str]]) -> None:
        _write_json(self._note_of(number), counts)

    def counts(self, number: int) -> list[Counter[str]] | None:
        """None if that part is yet to be made, or has been cut short."""
        with suppress(OSError, ValueError, InputError), self.path(number).open("rb") as stream:
            check_whole(stream, stream.name)
            return list(map(Counter, json.loads(self._note_of(number).read_bytes())))
        return None

    def paths(self) -> list[Path]:
        """Of a run that is complete."""
        if not self.index.exists():
            raise InputError(f"{self.folder}: is a folder, and not one of parts; name its files")
        if (count := self._read()["parts"]) is None:
            raise InputError(f"{self.folder}: its run has not finished; repeat it, and it resumes")
        for path in filterfalse(Path.exists, map(self.path, range(count))):
            raise InputError(f"{path}: it is missing; repeat its run, which makes it again")
        return [self.path(number) for number in range(count)]

    def remove(self) -> None:
        self._clear()
        with suppress(OSError):  # it has someone else's files too
            self.folder.rmdir()

    def _clear(self) -> None:
        """The index goes last, so that no part is ever without one."""
        for path in sorted(self.folder.iterdir(), key=lambda path: path == self.index):
            if _OURS.fullmatch(path.name):
                path.unlink(missing_ok=True)

    def _note_of(self, number: int) -> Path:
        return self.folder / f".{self.path(number).stem}.json"

    def _read(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, TypeError, KeyError):
            stored = json.loads(self.index.read_bytes())
            run, count = stored["run"], stored["parts"]
            if count is None or (isinstance(count, int) and 0 < count < 10**7):
                return {"run": run, "parts": count}
        raise InputError(f"{self.index}: it is damaged or unreadable")


def _write_json(path: Path, data: Any) -> None:
    with writing(str(path)) as stream:
        stream.write(f"{json.dumps(data)}\n".encode())


def files_in(paths: Iterable[str]) -> list[str]:
    """With its parts in place of each folder."""
    return [
        str(file)
        for path in paths
        for file in (Parts(Path(path)).paths() if path != "-" and Path(path).is_dir() else [path])
    ]
