"""What geometry files and settings share: strict keys, numbers with units, and clear errors.

Each is declared as a pydantic model, with the types below. Its input is whatever a user has
written, so the validators take values of any type.
"""

import functools
import math
from functools import partial
from typing import Annotated, Any, Self, TypeVar

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field
from pydantic_core import ErrorDetails, PydanticCustomError

from trackreco.core.errors import unknown_name_message
from trackreco.core.units import parse_quantity, split_quantity
from trackreco.core.yaml_source import NAME_KEYS, Keys, YamlDocument

T = TypeVar("T")
MAX_MAGNITUDE = 1e30  # No number in the description of a detector is larger.
MAX_FIELD_STRENGTH = 100.0  # [T] A stronger field is taken to have a wrong unit.


def _measured_in(dimension: str) -> BeforeValidator:
    """Returns a validator that converts a quantity of this dimension into the base unit."""
    return BeforeValidator(partial(parse_quantity, dimension=dimension))


def check_field_strength(tesla: float) -> float:
    """Returns a field in tesla unchanged, after checking that a magnet could give it."""
    if abs(tesla) > MAX_FIELD_STRENGTH:
        raise ValueError(f"{tesla:g} T is more than any magnet gives; is its unit G or mT?")
    return tesla


def _as_pair(value: Any) -> Any:
    """Returns a list as it is, and a single value twice."""
    return value if isinstance(value, list | tuple) else (value, value)


def _as_sequence(value: Any) -> Any:
    """Returns a list as it is, and a single value as a tuple of one."""
    return value if isinstance(value, list | tuple) else (value,)


def _split_at_commas(value: Any) -> Any:
    """Returns the words of a text that commas part, and any other value as it is."""
    return [word.strip() for word in value.split(",")] if isinstance(value, str) else value


def _lower_case(value: Any) -> Any:
    """Returns a text stripped and in lower case, and any other value as it is."""
    return value.strip().lower() if isinstance(value, str) else value


# Each of these is a number in the base unit, or a text with a unit, such as "300 um".
Length = Annotated[float, _measured_in("length")]
Time = Annotated[float, _measured_in("time")]
Energy = Annotated[float, _measured_in("energy")]
Momentum = Annotated[float, _measured_in("momentum")]
FieldStrength = Annotated[float, _measured_in("field"), AfterValidator(check_field_strength)]
Angle = Annotated[float, _measured_in("angle")]
Speed = Annotated[float, _measured_in("speed")]
Density = Annotated[float, _measured_in("density")]
Fraction = Annotated[float, _measured_in("fraction"), Field(ge=0, le=1)]

# Each of these wraps another type, as in `OneOrMore[Positive[Length]]`.
Positive = Annotated[T, Field(gt=0)]
NotNegative = Annotated[T, Field(ge=0)]
Triple = tuple[T, T, T]
OneOrTwo = Annotated[tuple[T, T], BeforeValidator(_as_pair)]  # One value stands for both.
OneOrMore = Annotated[tuple[T, ...], BeforeValidator(_as_sequence)]  # One needs no brackets.
CommaSeparated = Annotated[OneOrMore[T], BeforeValidator(_split_at_commas)]  # As in "a, b".
AnyCase = Annotated[T, BeforeValidator(_lower_case)]  # A text is put in lower case.


class StrictModel(pydantic.BaseModel):
    """A frozen set of keys, in any letter case. A key that it does not know is an error."""

    model_config = pydantic.ConfigDict(
        frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _match_keys_to_fields(cls, data: Any) -> Any:
        """Returns the data with lower-case keys, after checking that each is known and unique."""
        if not isinstance(data, dict):
            return data
        keys, known = dict[str, Any](), cls._known_keys()
        for key, value in data.items():
            if _lower_case(key) not in known:
                # YAML reads {x: 1,5} as the keys x and 5.
                if value is None and str(key)[:1].isdecimal():
                    raise key_error(key, "a comma within { } starts a key; write a decimal point")
                raise key_error(key, unknown_name_message("key", key, known))
            if _lower_case(key) in keys:
                raise key_error(key, "given twice")
            keys[_lower_case(key)] = value
        return keys

    @classmethod
    @functools.cache
    def _known_keys(cls) -> tuple[str, ...]:
        """Returns its keys. One that is a word of Python, such as `from`, is a field's alias."""
        return tuple(field.alias or name for name, field in cls.model_fields.items())

    @classmethod
    def read(cls, document: YamlDocument) -> Self:
        """Returns a document's model, or reports its first fault with the file, line and key."""
        try:
            return cls.model_validate(document.data)
        except pydantic.ValidationError as errors:
            error = errors.errors()[0]
        except UnicodeError:  # pydantic cannot put half of a surrogate pair into a message.
            raise document.error("a text has an escape that stands for no character") from None
        keys = list(error["loc"])
        if error["type"] == "key":
            keys.append(error["ctx"]["key"])
        raise document.error(_describe_error(error), *_keys_as_written(document.data, keys))


def check_magnitudes(document: YamlDocument) -> None:
    """Refuses a number so large that no detector has it, since products with it could overflow."""
    waiting: list[tuple[Keys, Any]] = [((), document.data)]
    while waiting:
        keys, value = waiting.pop()
        if isinstance(value, dict | list):
            parts = value.items() if isinstance(value, dict) else enumerate(value)
            waiting += [((*keys, key), part) for key, part in parts]
            continue
        if isinstance(value, str) and str((*document.keys, *keys)[-1]).lower() not in NAME_KEYS:
            value = float((split_quantity(value) or "0")[0])
        if isinstance(value, int | float) and MAX_MAGNITUDE < abs(value) < math.inf:
            raise document.error(f"a number must be below {MAX_MAGNITUDE:g}", *keys)


def key_error(key: str, cause: str) -> PydanticCustomError:
    """Returns the error for a model's validator to raise, when the fault lies with one key."""
    return PydanticCustomError("key", "{cause}", {"key": key, "cause": cause})


def _keys_as_written(data: Any, keys: list[str | int]) -> list[str | int]:
    """Returns the keys of a fault in the user's letter case, less levels that validation added."""
    written: list[str | int] = []
    for key in keys:
        if isinstance(data, dict) and isinstance(key, str):
            key = key if key in data else next((k for k in data if _lower_case(k) == key), key)
            data = data.get(key)
        elif isinstance(data, list | tuple) and isinstance(key, int) and key < len(data):
            data = data[key]
        else:
            continue
        written.append(key)
    return written


def _describe_error(error: ErrorDetails) -> str:
    """Returns the cause of one of pydantic's errors, in the words of a user's file."""
    kind, given = error["type"], error["input"]
    if kind in ("key", "value_error"):
        return str(error["msg"]).removeprefix("Value error, ")
    if kind == "missing":
        return "too few values" if isinstance(error["loc"][-1], int) else "this key is required"
    if kind == "literal_error":
        choices = error["ctx"]["expected"].replace(" or", ",").replace("'", "").split(", ")
        return unknown_name_message("value", given, choices)
    if kind == "too_long":
        return f"at most {error['ctx']['max_length']} values fit here, not {len(given)}"
    shown = "nothing" if given is None else f"{given!r:.60}"
    if kind in ("model_type", "dict_type"):
        return f"expected keys with values, not {shown}"
    if kind in ("tuple_type", "list_type"):
        return f"expected a list in square brackets, not {shown}"
    return f"{error['msg'].replace('Input should', 'must')}, not {shown}"
