"""The entries of the `cylinders:` section of a geometry file."""

import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import model_validator

from trackreco.core.indices import V, W
from trackreco.core.schema import Length, OneOrMore, Positive, key_error
from trackreco.core.yaml_source import YamlDocument
from trackreco.geometry.replication import RepeatEntry
from trackreco.geometry.sensors.kinds import SensorEntry, SlabEntry
from trackreco.geometry.surfaces.placement import PlacedEntry
from trackreco.geometry.surfaces.planes import Plane
from trackreco.geometry.surfaces.tables import FirstId
from trackreco.numerics.records import RecordArray

SENSOR_KINDS = "pixel", "strip", "double_strip"  # The sensors that a cylinder may have.
MAX_CYLINDERS = 5000  # The most that a geometry may have.
MIN_SEPARATION = 1e-3  # [mm] Cylinders that are closer than this all the way round coincide.


class CylinderEntry(PlacedEntry, SlabEntry):
    """One entry of the `cylinders:` section. It describes a thin cylinder, whose axis is w."""

    id: FirstId | None = None
    """The number by which hits name the cylinder. Its copies count up from this."""
    name: str | None = None
    """A name for settings to refer to, which several surfaces may share."""
    sensor: str | None = None
    """The name of an entry of `sensors:`. A cylinder without one is passive."""
    radius: Positive[Length]
    """The radius of the middle of its wall."""
    length: Positive[Length]
    """Its full length, of which half lies to either side of the centre."""
    repeat: OneOrMore[RepeatEntry] = ()
    """Each makes copies of all that came before it."""

    @model_validator(mode="after")
    def _check_cylinder_keys(self) -> Self:
        """Refuses keys that are missing, or that suit no cylinder."""
        if self.sensor is not None and self.id is None:
            raise key_error("id", "a cylinder with a sensor needs an id")
        if self.sensor is None and self.material is None and self.name is None:
            raise key_error("sensor", "give a sensor or, for a passive one, a material or a name")
        if any(any(repeat.grow) for repeat in self.repeat):
            raise key_error("repeat", "a cylinder cannot 'grow'")
        return self

    @property
    def unrolled_size(self) -> tuple[float, float]:
        """Returns its full widths along u and v."""
        return 2 * math.pi * self.radius, self.length


def bend_prototype(
    prototype: RecordArray[Plane],
    entry: CylinderEntry,
    sensors: Mapping[str, SensorEntry],
    source: YamlDocument,
) -> None:
    """Turns the one plane of an array into the cylinder of an entry, and checks that it can be."""
    if entry.sensor is not None and sensors[entry.sensor].kind not in SENSOR_KINDS:
        raise source.error(
            f"a cylinder takes a sensor of the kinds {', '.join(SENSOR_KINDS)}", "sensor"
        )
    if prototype["fan_radius"][0] > 0:
        raise source.error("strips fan out only on a plane", "sensor")
    if prototype["thickness"][0] >= entry.radius:
        raise source.error("a cylinder is thin; does its thickness lack a unit?", "thickness")
    prototype["radius"] = entry.radius


def refuse_coincident(
    new: RecordArray[Plane], earlier: RecordArray[Plane], source: YamlDocument
) -> None:
    """Refuses a cylinder that coincides with another, since no track could cross them in turn."""
    cylinders = np.concatenate([earlier, new])
    if len(cylinders) > MAX_CYLINDERS:
        raise source.error(f"this makes more than the limit of {MAX_CYLINDERS:,} cylinders")
    for k in range(len(earlier), len(cylinders)):
        own, others = cylinders[k], cylinders[:k]
        offsets = (others["centre"] - own["centre"]) @ own["axes"].T
        tilts = np.linalg.norm(np.cross(others["axes"][:, W], own["axes"][W]), axis=1)
        distances = (
            np.abs(others["radius"] - own["radius"])
            + np.linalg.norm(offsets[:, :W], axis=1)
            + tilts * own["half_size"][V]
        )
        overlaps = others["half_size"][:, V] + own["half_size"][V] - np.abs(offsets[:, W])
        if ((distances < MIN_SEPARATION) & (overlaps > MIN_SEPARATION)).any():
            cause = "it coincides with an earlier cylinder; give each the radius of its own middle"
            raise source.error(cause, "radius")
