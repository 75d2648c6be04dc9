"""An answer in a planner's terms: figures for each center, and GeoJSON for a map."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from kclust_jax.io.instance import Instance, Places
from kclust_jax.io.kinds.shapes import in_degrees
from kclust_jax.results import Solution


def center_figures(instance: Instance, solution: Solution) -> list[dict[str, Any]]:
    """Each center's clients, their demand, and their mean distance, weighted, and the largest.

    A client with neither weight nor demand, such as a road junction, is not counted.
    """
    weights = np.ones(len(solution.labels)) if instance.weights is None else instance.weights
    demands = weights if instance.demands is None else instance.demands
    served = (solution.labels >= 0) & ((weights > 0) | (demands > 0))
    labels, distances = solution.labels[served], solution.distances[served]
    k = len(solution.centers)
    counts = np.bincount(labels, minlength=k)
    loads, mass, travel = (
        np.bincount(labels, values, k)
        for values in (demands[served], weights[served], weights[served] * distances)
    )
    farthest = np.zeros(k)
    np.maximum.at(farthest, labels, distances)
    figures = []
    for place, center in enumerate(solution.centers):
        row: dict[str, Any] = {
            "center": instance.facility_ids[center],
            "clients": int(counts[place]),
            "load": float(loads[place]),
        }
        if instance.capacities is not None:
            capacity = float(instance.capacities[center])
            row["capacity"] = capacity if math.isfinite(capacity) else None
        if instance.opening_costs is not None:
            row["opening_cost"] = float(instance.opening_costs[center])
        row["mean_distance"] = float(travel[place] / mass[place]) if mass[place] else None
        row["largest_distance"] = float(farthest[place]) if counts[place] else None
        figures.append(row)
    return figures


def map_places(instance: Instance) -> Places:
    """Where to draw `instance`: in degrees, unless it has no reference system to convert from."""
    if (places := instance.places) is None:
        raise ValueError(
            "GeoJSON needs places on a map, and this file has none; name a .csv file for --output"
        )
    sides = [in_degrees(points, places.crs) for points in (places.clients, places.facilities)]
    if not all(np.isfinite(points).all() for points in sides):
        raise ValueError("some places lie outside their reference system, so no map can show them")
    if places.crs is not None:
        sides = [np.where(abs(xy) > 180, (xy + 180) % 360 - 180, xy) for xy in sides]
    return Places(sides[0], sides[1], places.crs)


def _features(
    instance: Instance, places: Places, solution: Solution
) -> Iterator[tuple[list[float], dict[str, Any]]]:
    figures = center_figures(instance, solution)
    for center, row in zip(solution.centers, figures, strict=True):
        yield places.facilities[center].tolist(), {"role": "center", **row}
    columns = (places.clients, solution.labels, solution.distances)
    for name, point, label, distance in zip(
        instance.client_ids, *(column.tolist() for column in columns), strict=True
    ):
        center, way = (figures[label]["center"], distance) if label >= 0 else (None, None)
        yield point, {"role": "client", "client": name, "center": center, "distance": way}


def assignments_geojson(
    instance: Instance, places: Places, solutions: list[Solution], *, with_k: bool
) -> bytes:
    """A point for each center and each client, in each of `solutions`."""
    features = (
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": point},
            "properties": ({"k": len(solution.centers)} if with_k else {}) | properties,
        }
        for solution in solutions
        for point, properties in _features(instance, places, solution)
    )
    lines = ",\n".join(json.dumps(feature, ensure_ascii=False) for feature in features)
    return f'{{"type": "FeatureCollection", "features": [\n{lines}\n]}}\n'.encode(errors="replace")
