"""Writers of the formats that planners hold, through the libraries that usually write them."""

import gzip
import io
import json
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio.raw
import pyproj
import shapely


class Layer(NamedTuple):
    """Named shapes with their people, in the reference system of an EPSG code."""

    names: list[str]
    people: list[int]
    shapes: np.ndarray
    epsg: int = 4326


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def by_gdal(suffix, **layers):
    """The files that GDAL writes for `layers`, by name."""
    with tempfile.TemporaryDirectory() as folder:
        for name, layer in layers.items():
            pyogrio.raw.write(
                Path(folder, "map" + suffix),
                shapely.to_wkb(layer.shapes),
                [np.array(layer.names, object), np.array(layer.people)],
                ["name", "people"],
                layer=name,
                crs=f"EPSG:{layer.epsg}",
                geometry_type=layer.shapes[0].geom_type,
            )
        return {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir())}


def parquet(columns, metadata=None):
    content = io.BytesIO()
    pq.write_table(pa.table(columns, metadata=metadata), content, compression="zstd")
    return content.getvalue()


def geoparquet(layer):
    about = {"encoding": "WKB", "crs": pyproj.CRS(layer.epsg).to_json_dict()}
    geo = {"version": "1.0.0", "primary_column": "geom", "columns": {"geom": about}}
    columns = {"name": layer.names, "people": layer.people, "geom": shapely.to_wkb(layer.shapes)}
    return parquet(columns, {"geo": json.dumps(geo)})


def _with_shapes(layer, cells):
    frame = pd.DataFrame({"name": layer.names, "people": layer.people, "shape": cells})
    return frame.to_csv(index=False).encode()


def wkt(layer):
    return _with_shapes(layer, [f"SRID={layer.epsg};{shape.wkt}" for shape in layer.shapes])


def postgis(layer):
    shapes = shapely.set_srid(layer.shapes, layer.epsg)
    return _with_shapes(layer, shapely.to_wkb(shapes, hex=True, include_srid=True))


WRITERS = {
    "geojson": lambda layer: by_gdal(".geojson", towns=layer)["map.geojson"],
    "geopackage": lambda layer: by_gdal(".gpkg", towns=layer)["map.gpkg"],
    "zipped shapefile": lambda layer: zipped(by_gdal(".shp", map=layer)),
    "geoparquet": geoparquet,
    "wkt": wkt,
    "postgis": postgis,
    "gzipped": lambda layer: gzip.compress(wkt(layer), mtime=0),
}


def graphml(nodes, edges, directed=True, **about):
    """As OSMnx saves it: every value is text. `nodes` maps ids to values; an edge ends in them."""
    root = ElementTree.Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    graph = ElementTree.Element("graph", edgedefault="directed" if directed else "undirected")
    keys = {}

    def describe(element, values):
        for name, value in values.items():
            key = keys.setdefault((element.tag, name), f"d{len(keys)}")
            ElementTree.SubElement(element, "data", key=key).text = str(value)

    for name, values in nodes.items():
        describe(ElementTree.SubElement(graph, "node", id=str(name)), values)
    for tail, head, values in edges:
        describe(ElementTree.SubElement(graph, "edge", source=str(tail), target=str(head)), values)
    describe(graph, about)
    for (owner, name), key in keys.items():
        fields = {"id": key, "for": owner, "attr.name": name, "attr.type": "string"}
        ElementTree.SubElement(root, "key", fields)
    root.append(graph)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)
