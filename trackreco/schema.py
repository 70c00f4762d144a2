"""What geometry files and settings share: strict keys, numbers with units, and clear errors."""

from functools import partial
from typing import Annotated, Any, Self, TypeVar

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field
from pydantic_core import PydanticCustomError

from trackreco.documents import Document
from trackreco.errors import unknown
from trackreco.units import quantity

T = TypeVar("T")
STRONGEST_FIELD = 100.0  # T


def _measured_in(dimension: str) -> BeforeValidator:
    return BeforeValidator(partial(quantity, dimension=dimension))


def believable_field(tesla: float) -> float:
    if abs(tesla) > STRONGEST_FIELD:
        raise ValueError(f"{tesla:g} T is more than any magnet gives; is its unit G or mT?")
    return tesla


def _twice(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value,)


def _words(value: Any) -> Any:
    return [word.strip() for word in value.split(",")] if isinstance(value, str) else value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Length = Annotated[float, _measured_in("length")]
Time = Annotated[float, _measured_in("time")]
Energy = Annotated[float, _measured_in("energy")]
Momentum = Annotated[float, _measured_in("momentum")]
Tesla = Annotated[float, _measured_in("field"), AfterValidator(believable_field)]
Angle = Annotated[float, _measured_in("angle")]
Speed = Annotated[float, _measured_in("speed")]
Density = Annotated[float, _measured_in("density")]
Fraction = Annotated[float, _measured_in("fraction"), Field(ge=0, le=1)]
Positive = Annotated[T, Field(gt=0)]
NotNegative = Annotated[T, Field(ge=0)]
Triple = tuple[T, T, T]
OneOrTwo = Annotated[tuple[T, T], BeforeValidator(_twice)]
OneOrMore = Annotated[tuple[T, ...], BeforeValidator(_listed)]
Words = Annotated[OneOrMore[T], BeforeValidator(_words)]  # which commas may part
AnyCase = Annotated[T, BeforeValidator(_lower)]


class Model(pydantic.BaseModel):
    """A frozen set of keys. A key that it does not know is an error."""

    model_config = pydantic.ConfigDict(
        frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        keys: dict[str, Any] = {}
        for key, value in data.items():
            if _lower(key) not in cls.model_fields:
                if value is None and str(key)[:1].isdecimal():
                    raise key_error(key, "a comma within { } starts a key; write a decimal point")
                raise key_error(key, unknown("key", key, cls.model_fields))
            if _lower(key) in keys:
                raise key_error(key, "given twice")
            keys[_lower(key)] = value
        return keys

    @classmethod
    def read(cls, document: Document) -> Self:
        """Checks a document, and reports its first fault with the file, line and key."""
        try:
            return cls.model_validate(document.data)
        except pydantic.ValidationError as errors:
            error = errors.errors()[0]
        keys = list(error["loc"])
        if error["type"] == "key":
            keys.append(error["ctx"]["key"])
        raise document.error(_cause(error), *_as_written(document.data, keys))


def key_error(key: str, cause: str) -> PydanticCustomError:
    """For a model's validator to raise, when the fault lies with one key."""
    return PydanticCustomError("key", "{cause}", {"key": key, "cause": cause})


def _as_written(data: Any, keys: list[str | int]) -> list[str | int]:
    """The keys of a fault in the user's letter case, less the levels that validation added."""
    written: list[str | int] = []
    for key in keys:
        if isinstance(data, dict) and isinstance(key, str):
            key = key if key in data else next((k for k in data if _lower(k) == key), key)
            data = data.get(key)
        elif isinstance(data, list | tuple) and isinstance(key, int) and key < len(data):
            data = data[key]
        else:
            continue
        written.append(key)
    return written


def _cause(error: Any) -> str:
    kind, given = error["type"], error["input"]
    if kind in ("key", "value_error"):
        return str(error["msg"]).removeprefix("Value error, ")
    if kind == "missing":
        return "too few values" if isinstance(error["loc"][-1], int) else "this key is required"
    if kind == "literal_error":
        return unknown(
            "value",
            given,
            error["ctx"]["expected"].replace(" or", ",").replace("'", "").split(", "),
        )
    if kind == "too_long":
        return f"at most {error['ctx']['max_length']} values fit here, not {len(given)}"
    shown = "nothing" if given is None else f"{given!r:.60}"
    if kind in ("model_type", "dict_type"):
        return f"expected keys with values, not {shown}"
    if kind in ("tuple_type", "list_type"):
        return f"expected a list in square brackets, not {shown}"
    return f"{error['msg'].replace('Input should', 'must')}, not {shown}"
