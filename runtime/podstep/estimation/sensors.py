"""What an observer reads: outputs by name, and values of a field at nodes or at points."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from podstep.arrays import Array, Indices
from podstep.bundle import Bundle
from podstep.errors import PodstepError
from podstep.estimation.uncertainty import output_truncation
from podstep.replay.arguments import Values, has_names, listed, numbers, unknown_name, whole_number
from podstep.replay.trust import Doubt, Status
from podstep.space.fields import space_of
from podstep.space.mesh import Mesh
from podstep.space.stencils import Between, locate, where_present
from podstep.variables import Field

Sensor: TypeAlias = str | int | ArrayLike | Mapping[str, Any]
"""An output's name, a node's number, coordinates, or a dict with the keys below."""

MOST_SURPRISE = 9.0
"""A sensor contradicts the estimate if the running mean square of its innovations is above it."""

_KEYS = ("node", "at", "field", "component")


@dataclass(frozen=True, eq=False)
class Sensors:
    """`readings = offset + matrix @ coefficients`, but for what the basis leaves out."""

    names: tuple[str | None, ...]
    """Of those that are outputs."""
    matrix: Array
    offset: Array
    truncation: Array

    def errors(self, noise: Values) -> Array:
        """Return the standard deviation of each reading about the model's value of it."""
        sizes = self._each(noise, "noise levels", shared=True)
        if not ((sizes > 0) & (sizes < np.inf)).all():
            raise PodstepError(
                f"`noise` is {sizes.tolist()}. Give each sensor a standard deviation above 0."
            )
        return np.hypot(sizes, self.truncation)

    def readings(self, values: Values) -> Array:
        """Return a number for each sensor. One that is NaN, None or left out by name is NaN."""
        readings = self._each(values, "readings", shared=values is None)
        if math.inf in map(abs, readings.tolist()):
            raise PodstepError(
                f"The readings are {readings.tolist()}. Give finite numbers, or NaN for none."
            )
        return readings

    def doubts(self, surprise: Array) -> list[Doubt]:
        """Doubt an estimate that some sensor keeps contradicting: its deviations are wrong."""
        worst = int(surprise.argmax())
        if surprise[worst] <= MOST_SURPRISE:
            return []
        message = (
            f"The readings of sensor {self.names[worst] or worst!r} keep missing the estimate by "
            "over 3 standard deviations."
        )
        remedy = "check the units, `noise` and the parameters, or raise `process_noise`"
        return [Doubt(Status.STATE, "readings", message, remedy=remedy)]

    def _each(self, values: Any, what: str, *, shared: bool) -> Array:
        count = len(self.names)
        if has_names(values):
            given = list(values.keys() if hasattr(values, "keys") else values.dtype.names)
            if unknown := [name for name in given if name is None or name not in self.names]:
                raise PodstepError(
                    f"The {what} name {unknown[0]!r}, which is not a sensor. Those with a name "
                    f"are: {listed([name for name in self.names if name]) or 'none'}."
                )
            values = [values[name] if name in given else np.nan for name in self.names]
        array = numbers(values, f"The {what}")
        if shared and not array.ndim:
            return np.full(count, array)
        if not count == array.size == max(array.shape, default=1):
            raise PodstepError(
                f"The {what} have the shape {array.shape}, but the observer has {count} "
                "sensor(s). Give one number for each, in their order."
            )
        return array.reshape(count)


def surprised(surprise: Array, innovations: Array) -> Array:
    """Update the running mean squares. One wild reading counts as 6 deviations, and is forgiven."""
    squares = np.minimum(np.abs(innovations), 6.0) ** 2
    return np.where(np.isnan(squares), surprise, surprise + 0.1 * (squares - surprise))


def sensors_of(bundle: Bundle, sensors: Iterable[Sensor] | Sensor) -> Sensors:
    """Return the map from coefficients to the readings of these sensors."""
    surrogate = bundle.compact
    outputs = [output.name for output in surrogate.description.outputs]
    single = isinstance(sensors, str | Mapping) or not np.iterable(sensors)
    given: list[Any] = [sensors] if single else list(sensors)  # type: ignore[arg-type]
    if not given:
        raise PodstepError(f"An observer needs a sensor. The outputs are {listed(outputs)}.")
    rows = []
    for sensor in given:
        if not isinstance(sensor, str):
            rows.append(point_reading(bundle, sensor, _on_a_line))
            continue
        if sensor not in outputs:
            raise unknown_name("output", sensor, outputs)
        i, lost = outputs.index(sensor), output_truncation(surrogate)
        if not surrogate.readout.linear[i]:
            raise PodstepError(
                f"The output {sensor!r} cannot be a sensor: it is an extreme or a magnitude, and "
                "a sensor must be linear. Read probes or means. The observer still estimates it."
            )
        rows.append((surrogate.readout.matrix[i], surrogate.readout.offset[i], lost[i]))
    names = tuple(str(sensor) if isinstance(sensor, str) else None for sensor in given)
    return Sensors(names, *map(np.array, zip(*rows, strict=True)))


def point_reading(bundle: Bundle, sensor: Sensor, between: Between) -> tuple[Array, float, float]:
    """Return the weights on the coefficients, the offset and the truncation error at one place."""
    if not isinstance(sensor, Mapping):
        sensor = {"node" if isinstance(sensor, Integral) else "at": sensor}
    if not sensor.keys() <= set(_KEYS) or ("node" in sensor) == ("at" in sensor):
        raise PodstepError(
            f"The sensor {dict(sensor)} needs either 'node' or 'at', and may have a 'field' and a "
            "'component'. Give several sensors as a list."
        )
    space = space_of(bundle)
    field, component = field_and_component(bundle, sensor.get("field"), sensor.get("component"))
    nodes, weights = _stencil(sensor, field, space.mesh, between)
    entries = field.start + nodes * field.components + component
    entries, weights = where_present(entries, weights, np.isnan(space.reference[entries]))
    lost = 0.0 if space.truncation is None else np.abs(weights) @ space.truncation[entries]
    return weights @ space.basis[entries], float(weights @ space.reference[entries]), float(lost)


def field_and_component(bundle: Bundle, name: object, component: object) -> tuple[Field, int]:
    """Return the field and the component that are meant. Where there is one, None will do."""
    fields = bundle.compact.description.fields
    names = [field.name for field in fields]
    if name is None and len(fields) > 1:
        raise PodstepError(f"Say which field a sensor reads: `field` may be {listed(names)}.")
    if name is not None and name not in names:
        raise unknown_name("field", name, names)
    field = fields[0 if name is None else names.index(str(name))]
    index = 0 if component is None else whole_number(component, "component")
    if index >= field.components or (component is None and field.components > 1):
        raise PodstepError(
            f"Say which `component` of {field.name!r} a sensor reads, from 0 to "
            f"{field.components - 1}."
        )
    return field, index


def _stencil(
    sensor: Mapping[str, Any], field: Field, mesh: Mesh | None, between: Between
) -> tuple[Indices, Array]:
    if "node" in sensor:
        node = whole_number(sensor["node"], "node")
        if node >= field.nodes:
            raise PodstepError(
                f"A sensor is at node {node}, but those of {field.name!r} are numbered 0 to "
                f"{field.nodes - 1}."
            )
        return np.array([node]), np.ones(1)
    point, in_cells = numbers(sensor["at"], "A sensor's coordinates"), field.location == "cell"
    if point.ndim != 1 or not np.isfinite(point).all():
        raise PodstepError(
            f"{sensor['at']!r} is no sensor. Give a list of sensors, each an output's name, a "
            "node's number, or a point's finite coordinates such as (0.5,) or (0.5, 0.2)."
        )
    if mesh is None or field.nodes != len(mesh.cell_types if in_cells else mesh.points):
        raise PodstepError(f"The bundle has no mesh of {field.name!r}. Give sensors by their node.")
    stencil = locate(mesh, tuple(point.tolist()), in_cells, between)
    return stencil.indices, stencil.weights


def _on_a_line(points: Array, point: Array) -> Array:
    """Weigh points that form no known cell, as far as that needs no linear programming."""
    offsets = points - point
    distances, weights = np.linalg.norm(offsets, axis=1), np.zeros(len(points))
    near = int(distances.argmin())
    if distances[near] <= 1e-6 * distances.max():
        weights[near] = 1
        return weights
    opposite = offsets @ offsets[near] <= -(1 - 1e-12) * distances * distances[near]
    if np.linalg.matrix_rank(offsets, 1e-6 * distances.max()) > 1 or not opposite.any():
        raise PodstepError(
            f"The mesh has no cell in which to interpolate at {point.tolist()}. Put the sensor at "
            f"the nearest point, {points[near].tolist()}, or add it with `podstep sensors --at`."
        )
    far = int(np.where(opposite, distances, np.inf).argmin())
    weights[[near, far]] = distances[[far, near]] / (distances[near] + distances[far])
    return weights
