"""The entries of the `wires:` section of a geometry file, and the columns of a table of wires."""

import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from trackreco.core.errors import unknown_name_message
from trackreco.core.indices import U, V
from trackreco.core.schema import Length, OneOrMore, StrictModel, Triple, key_error
from trackreco.core.yaml_source import YamlDocument
from trackreco.geometry.replication import RepeatEntry
from trackreco.geometry.sensors.kinds import SensorEntry
from trackreco.geometry.surfaces.planes import Plane
from trackreco.geometry.surfaces.tables import FirstId, TableLayout
from trackreco.numerics.arrays import FloatArray
from trackreco.numerics.records import RecordArray

FIRST_END, SECOND_END = ("x0", "y0", "z0"), ("x1", "y1", "z1")
WIRE_TABLE = TableLayout(required=(*FIRST_END, *SECOND_END))
MIN_WIRE_LENGTH = 1e-3  # [mm] Two ends that are closer than this coincide.


class WireEntry(StrictModel):
    """One entry of the `wires:` section. It describes a wire, and perhaps many copies of it."""

    id: FirstId
    """The number by which hits name the wire. Its copies count up from this."""
    name: str | None = None
    """A name for settings to refer to, which several wires may share."""
    sensor: str
    """The name of an entry of `sensors:`, of the kind `wire` and with a `radius`."""
    start: Triple[Length] = Field(alias="from")
    """One end of the wire."""
    to: Triple[Length]
    """The other end, at which it is read out."""
    repeat: OneOrMore[RepeatEntry] = ()
    """Each makes copies of all that came before it."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        """Refuses a wire without length, and a key that suits no wire."""
        if math.dist(self.start, self.to) < MIN_WIRE_LENGTH:
            raise key_error("to", "the two ends of a wire must differ")
        if any(any(repeat.grow) for repeat in self.repeat):
            raise key_error("repeat", "a wire cannot 'grow'")
        return self

    @property
    def max_copies(self) -> int:
        """Returns the number of wires that it makes."""
        return math.prod(repeat.count for repeat in self.repeat)


def wire_sensor(
    name: str | None, sensors: Mapping[str, SensorEntry], source: YamlDocument
) -> SensorEntry:
    """Returns the sensor of a wire, and refuses one that is missing or of another kind."""
    if name is None:
        raise source.error("a wire needs a sensor", "sensor")
    if name not in sensors:
        raise source.error(unknown_name_message("sensor", name, sensors), "sensor")
    if sensors[name].radius is None:
        raise source.error("a wire takes a sensor of the kind wire with a 'radius'", "sensor")
    return sensors[name]


def stretch_lines(lines: RecordArray[Plane], starts: FloatArray, ends: FloatArray) -> None:
    """Makes lines between these ends of planes that have their sensors. Their u and w are unset."""
    lengths = np.linalg.norm(ends - starts, axis=1)
    lines["is_line"], lines["centre"] = True, (starts + ends) / 2
    lines["axes"][:, V] = (ends - starts) / lengths[:, None]
    lines["half_size"][:, U], lines["half_size"][:, V] = lines["pitch"] / 2, lengths / 2
