"""Records: the structures that kernels read and write, each declared once as a class.

    class Vertex(Record):
        '''A fitted vertex.'''

        position: Vector3  # [mm] Where it is, in the global frame.
        tracks: int  # How many tracks it has.

The class serves three purposes. `records(Vertex, n)` makes a NumPy structured array of that
layout, whose elements have the fields as attributes. `Vertex(position, tracks)` makes a named
tuple, as a formula returns it and `store` writes it. And mypy checks the use of every field.
"""

from collections import namedtuple
from collections.abc import Callable, Iterable, Iterator
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    ClassVar,
    Generic,
    Literal,
    NamedTuple,
    Protocol,
    Self,
    SupportsIndex,
    TypeAlias,
    TypeVar,
    cast,
    dataclass_transform,
    get_origin,
    overload,
)

import numpy as np

from trackreco.numerics.arrays import Array, BoolArray, IntArray, Matrix, Real, Vector

CACHE_LINE = 64  # [bytes] It is also the size of one SIMD value, which is 512 bits.
STATE_SIZE = -1  # In a shape, it stands for the record's `state_size`.


class Storage(NamedTuple):
    """How a field of a record is kept in memory."""

    element: type  # The NumPy type of each number.
    shape: tuple[int, ...]  # The dimensions of a vector or matrix, or none for one number.


def stored(*shape: int, element: type = np.float64) -> Storage:
    """Declares the storage of a field, as in `Annotated[Vector, stored(7)]`."""
    return Storage(element, shape)


def stored_in_lanes(*shape: int, element: type = np.float32) -> Storage:
    """Declares a field of which every number has one value for each SIMD lane."""
    return Storage(element, (*shape, CACHE_LINE // np.dtype(element).itemsize))


# A plain `int` is stored as int64, and a `float` or a `Real` as float64.
Flag: TypeAlias = Annotated[int, stored(element=np.int64)]  # 1 for true and 0 for false
Int32: TypeAlias = Annotated[int, stored(element=np.int32)]
UInt64: TypeAlias = Annotated[int, stored(element=np.uint64)]
Float32: TypeAlias = Annotated[float, stored(element=np.float32)]
Float32Lanes: TypeAlias = Annotated[Real, stored_in_lanes()]
Float64Lanes: TypeAlias = Annotated[Real, stored_in_lanes(element=np.float64)]
# An index for each lane of float64. It is an ordinary array, which formulas do not read as lanes.
LaneIndices: TypeAlias = Annotated[IntArray, stored(CACHE_LINE // 8, element=np.int32)]
Vector2: TypeAlias = Annotated[Vector, stored(2)]
Vector3: TypeAlias = Annotated[Vector, stored(3)]
Matrix3: TypeAlias = Annotated[Matrix, stored(3, 3)]
StateVector: TypeAlias = Annotated[Vector, stored(STATE_SIZE)]
StateMatrix: TypeAlias = Annotated[Matrix, stored(STATE_SIZE, STATE_SIZE)]

_NUMBERS = {bool: np.bool_, int: np.int64, float: np.float64, Any: np.float64}
_TUPLE_METHODS = "__new__", "__repr__", "__getnewargs__", "_fields", "_make", "_replace", "_asdict"

if TYPE_CHECKING:

    class _Tuple:
        """What a named tuple offers. Unlike `NamedTuple`, it lets mypy accept assignments."""

        _fields: ClassVar[tuple[str, ...]]

        def __iter__(self) -> Iterator[Any]: ...
        def _replace(self, **changes: Any) -> Self: ...

else:
    _Tuple = tuple


@dataclass_transform()
class Record(_Tuple):
    """The base of all records. A subclass has the fields of its bases first, and then its own.

    Keywords of the class statement change its layout:

    - `state_size` is the length of a `StateVector`. It is 5 unless it is given.
    - `lanes` names the fields to keep, or is True for all, and gives each of their numbers one
      value for each SIMD lane. "a.b" keeps the field b of the nested record a. `gather` and
      `scatter` copy between such a record and several of its base.
    - `aligned` pads the fields as a C compiler would. They are otherwise packed.
    """

    dtype: ClassVar[np.dtype[np.void]] = np.dtype([])
    _declared: ClassVar[dict[str, Any]] = {}
    _state_size: ClassVar[int] = 5

    def __init_subclass__(
        cls,
        state_size: int | None = None,
        lanes: tuple[str, ...] | Literal[True] = (),
        aligned: bool = False,
    ) -> None:
        cls._state_size = state_size or cls._state_size
        bases = [base for base in cls.__bases__ if issubclass(base, Record)]
        declared = {name: kind for base in bases for name, kind in base._declared.items()}
        if lanes:
            vectorised = _in_lanes(cls._dtype_from(declared), () if lanes is True else lanes)
            declared = {name: vectorised[name] for name in vectorised.names or ()}
        cls._declared = declared | vars(cls).get("__annotations__", {})
        cls.dtype = cls._dtype_from(cls._declared, aligned)
        # The class itself must be held, or the garbage collector could empty its attributes.
        as_tuple = namedtuple(cls.__name__, list(cls._declared))  # type: ignore[misc]
        for name in (*_TUPLE_METHODS, *cls._declared):
            setattr(cls, name, vars(as_tuple)[name])

    @classmethod
    def _dtype_from(cls, declared: dict[str, Any], aligned: bool = False) -> np.dtype[np.void]:
        """Returns the layout of a record that has these fields."""
        fields = [(name, cls._field_dtype(kind)) for name, kind in declared.items()]
        return np.dtype(fields, align=aligned)

    @classmethod
    def _field_dtype(cls, kind: Any) -> np.dtype[Any]:
        """Returns the layout of a field from its annotation."""
        if get_origin(kind) is Annotated:
            element, shape = kind.__metadata__[-1]
            sizes = tuple(cls._state_size if size == STATE_SIZE else size for size in shape)
            return np.dtype((element, sizes))
        if isinstance(kind, type) and issubclass(kind, Record):
            return kind.dtype
        return kind if isinstance(kind, np.dtype) else np.dtype(_NUMBERS[kind])


def _in_lanes(dtype: np.dtype[Any], paths: Iterable[str]) -> np.dtype[Any]:
    """Returns the layout with these fields, or with all, and with lanes in place of numbers."""
    if dtype.names is None:
        element, shape = stored_in_lanes(*dtype.shape, element=dtype.base.type)
        return np.dtype((element, shape))
    chosen = select_fields(dtype.names, paths)
    return np.dtype([(name, _in_lanes(dtype[name], inner)) for name, inner in chosen.items()])


def select_fields(names: Iterable[str], paths: Iterable[str]) -> dict[str, list[str]]:
    """Returns the fields that paths such as "a.b" start with, and the paths within each.

    No paths stand for all the fields.
    """
    chosen: dict[str, list[str]] = {}
    for name, _, inner in (path.partition(".") for path in paths):
        chosen.setdefault(name, []).extend(filter(None, [inner]))
    return chosen or {name: [] for name in names}


R = TypeVar("R", bound=Record)
R_co = TypeVar("R_co", bound=Record, covariant=True)

if TYPE_CHECKING:
    _ManyRows: TypeAlias = slice | IntArray | BoolArray | list[int] | tuple[Any, ...]

    class RecordArray(np.ndarray[Any, np.dtype[Any]], Generic[R_co]):
        """A structured array of one class of record. Indexing it by a field gives that column."""

        @overload  # type: ignore[override]
        def __getitem__(self, key: str | list[str]) -> Array: ...
        @overload
        def __getitem__(self, key: _ManyRows) -> Self: ...  # type: ignore[overload-overlap]
        @overload
        def __getitem__(self, key: SupportsIndex) -> R_co: ...
        def __getitem__(self, key: Any) -> Any: ...
        def __iter__(self) -> Iterator[R_co]: ...  # type: ignore[override]

else:

    class RecordArray(Generic[R_co]):
        """A structured array of one class of record. At run time it is a plain NumPy array."""


def records(record: type[R], count: int) -> RecordArray[R]:
    """Returns zeroed records that start on a cache line."""
    size = int(count) * record.dtype.itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    aligned = memory[-memory.ctypes.data % CACHE_LINE :][:size]
    return cast(RecordArray[R], aligned.view(np.dtype((np.record, record.dtype))))


class RecordTable(Protocol[R_co]):
    """Rows and columns of one class of record. At run time it is a plain NumPy array."""

    def __len__(self) -> int: ...
    @overload
    def __getitem__(self, key: tuple[SupportsIndex, SupportsIndex]) -> R_co: ...
    @overload
    def __getitem__(self, key: SupportsIndex) -> RecordArray[R_co]: ...


def record_table(record: type[R], rows: int, columns: int) -> RecordTable[R]:
    """Returns a table of zeroed records."""
    return cast(RecordTable[R], records(record, rows * columns).reshape(rows, columns))


def as_records(record: type[R], array: Array) -> RecordArray[R]:
    """Tells mypy the class of records in an array that NumPy has made, as by concatenating."""
    return cast(RecordArray[R], array)


def collect_records(
    record: type[R], guess: int, fill: Callable[[RecordArray[R]], int]
) -> RecordArray[R]:
    """Runs a kernel whose output has an unknown size, and returns that output.

    Kernels cannot allocate. So `fill` writes as many records as there is room for, and returns
    how many it needs. It is run again with more room if that was too little.
    """
    output = as_records(record, np.empty(max(guess, 16), record.dtype))
    while (needed := fill(output)) > len(output):
        output = as_records(record, np.empty(max(needed, 2 * len(output)), record.dtype))
    return output[:needed]
