"""Damaged, swollen and deeply nested files are refused, and no file leads to another place."""

import gzip
import http.server
import json
import sqlite3
import struct
import threading
import tracemalloc
from contextlib import closing
from functools import cache

import numpy as np
import pyarrow as pa
import pyproj
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import kclust_jax as kc
from file_helpers import contents, kclust, write
from format_helpers import WRITERS, Layer, by_gdal, graphml, parquet, zipped
from kclust_jax.io.formats import guards

TOWNS = Layer(["a", "b", "c"], [3, 1, 2], shapely.points([[4.5, 8.2], [4.8, 8.4], [5.2, 8.1]]))
ROADS = [(1, 2, {"length": 3.5}), (2, 1, {"length": 4})]
NODES = {1: {"x": 4.5, "y": 8.2}, 2: {"x": 4.8, "y": 8.4}}
SCRAPS = [b"", b"\0", b"\xff\xff\xff\x7f", b"-", b"9", b"null", b"[]", b'"', b"1e999", b"<", b"}"]


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("guards") / "file"


@cache
def sound(form):
    """The parts of a file that reads well."""
    if form == "zipped shapefile":
        return by_gdal(".shp", map=TOWNS)
    if form == "graphml":
        return {"": graphml(NODES, ROADS, crs="epsg:4326")}
    if form == "osrm":
        stops = [{"location": [4.5, 8.2]}] * 2
        table = {"code": "Ok", "durations": [[0, 2.5], [3, 0]], "sources": stops}
        return {"": json.dumps(table | {"destinations": stops}).encode()}
    return {"": WRITERS[form](TOWNS)}


@pytest.mark.parametrize("form", [*WRITERS, "graphml", "osrm"])
@settings(max_examples=50)
@given(st.randoms(use_true_random=True), st.integers(1, 3))
def test_a_damaged_file_gives_a_problem_or_an_error_that_names_it(scratch, form, random, blows):
    parts = dict(sound(form))
    for _ in range(blows):
        content = parts[name := random.choice(list(parts))]
        start, scrap = random.randint(0, len(content)), random.choice(SCRAPS)
        end = start + random.choice([len(scrap)] * 4 + [0, 5, len(content)])
        parts[name] = content[:start] + scrap + content[end:]
    try:
        clients, sites, costs = contents(
            write(scratch, parts[""] if "" in parts else zipped(parts))
        )
    except ValueError as error:
        assert any(cause in str(error) for cause in (str(scratch), "reach", "pieces", "rescale"))
    else:
        assert np.shape(costs) == (len(clients), len(sites))
        assert (np.array(costs) >= 0).all()


def swollen(form):
    """A small file that would unpack to more than the limit."""
    size = 4 * guards.FREE_BYTES
    if form == "gzip":
        return gzip.compress(b"1,2\n" * (size // 400)) * 100
    if form == "parquet":
        return parquet({"x": np.zeros(size // 8, np.int8)})
    part = {"t.csv": b"1,2\n" * (size // 4)}
    return zipped(part | {"[Content_Types].xml": ""} if form == "xlsx" else part)


@pytest.mark.parametrize("form", ["gzip", "zip", "xlsx", "parquet"])
def test_a_file_that_would_pass_the_limit_is_refused_before_it_is_unpacked(
    scratch, monkeypatch, form
):
    monkeypatch.setattr(guards, "FREE_BYTES", 6_000_000)
    write(scratch, swollen(form))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit is 6 MB plus 200 times"):
            kc.read_problem(scratch, 1)
        assert tracemalloc.get_traced_memory()[1] < 3.5 * guards.FREE_BYTES
    finally:
        tracemalloc.stop()


def test_a_zip_file_gets_no_more_room_than_it_declares(scratch):
    text = b"1,2\n" * 10**5
    lying = zipped({"t.csv": text}).replace(struct.pack("<I", len(text)), struct.pack("<I", 8))
    with pytest.raises(ValueError, match="not a readable zip"):
        kc.read_problem(write(scratch, lying), 1)


def test_only_one_layer_of_packing_is_undone(scratch):
    with pytest.raises(ValueError, match="unpack it first"):
        kc.read_problem(write(scratch, gzip.compress(gzip.compress(b"1,2\n"))), 1)


def test_a_long_cell_that_parquet_stores_once_is_held_once(scratch):
    border = shapely.Point(4.5, 8.2).buffer(0.1, quad_segs=500).wkb
    cells = pa.DictionaryArray.from_arrays(np.zeros(5000, np.int32), [border])
    write(scratch, parquet({"geometry": cells}))
    tracemalloc.start()
    try:
        assert kc.read_problem(scratch, 1).n_clients == 5000
        assert tracemalloc.get_traced_memory()[1] < 500 * len(border)
    finally:
        tracemalloc.stop()


def nested(form, depth):
    if form == "wkt":
        return f"id,shape\na,{'GEOMETRYCOLLECTION(' * depth}POINT(1.5 2){')' * depth}\n"
    if form == "wkb":
        shape = struct.pack("<BII", 1, 7, 1) * depth + shapely.Point(1.5, 2).wkb
        return f"id,shape\na,{shape.hex()}\n"
    if form == "json":
        return f'{{"durations": [[0]], "note": {"[" * depth}"]]"{"]" * depth}}}'
    return graphml(NODES, ROADS).replace(
        b"</graph>", b"<a>" * depth + b"</a>" * depth + b"</graph>"
    )


@pytest.mark.parametrize("form", ["wkt", "wkb", "json", "xml"])
def test_nesting_has_a_limit(scratch, form):
    assert kc.read_problem(write(scratch, nested(form, guards.DEEPEST - 2)), 1).n_clients
    for depth in (guards.DEEPEST, 50_000):
        with pytest.raises(ValueError, match="nested more than 32 levels"):
            kc.read_problem(write(scratch, nested(form, depth)), 1)


def test_a_view_in_a_geopackage_is_never_run(scratch):
    write(scratch, WRITERS["geopackage"](TOWNS))
    with closing(sqlite3.connect(scratch)) as database:
        database.executescript("""
            CREATE VIEW endless AS WITH RECURSIVE r(fid) AS
                (SELECT 1 UNION ALL SELECT fid + 1 FROM r) SELECT fid FROM r;
            INSERT INTO gpkg_contents (table_name, data_type) VALUES ('endless', 'attributes');
        """)
    assert contents(scratch)[0] == TOWNS.names
    with pytest.raises(ValueError, match="stored layers are towns"):
        contents(scratch, sheet="endless")


@pytest.fixture
def server():
    """The address of a web server of the test's own, which nothing may call."""
    calls = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def handle(self):
            calls.append(self.client_address)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{listening.server_port}"
        listening.shutdown()
    assert not calls


def test_an_address_is_no_file(server):
    for name in (f"{server}/map.geojson", f"/vsicurl/{server}/map.gpkg"):
        with pytest.raises(ValueError, match="No such file"):
            kc.read_problem(name, 1)


@pytest.mark.parametrize("suffix", [".vrt", ".gpkg", ".shp", ".geojson"])
def test_no_file_chooses_a_driver_or_leads_to_another(tmp_path, server, suffix):
    other = write(tmp_path / "other.geojson", WRITERS["geojson"](TOWNS))
    linked = {"type": "link", "properties": {"href": f"{server}/crs", "type": "proj4"}}
    texts = [json.dumps(json.loads(other.read_text()) | {"crs": linked})]
    for place in (other, f"{server}/map.geojson"):
        source = f'<OGRVRTLayer name="towns"><SrcDataSource>{place}</SrcDataSource></OGRVRTLayer>'
        texts.append(f"<OGRVRTDataSource>{source}</OGRVRTDataSource>")
        entity = f'?><!DOCTYPE graphml [<!ENTITY more SYSTEM "{place}">]>'
        texts.append(graphml(NODES, ROADS).decode().replace("?>", entity).replace("3.5", "&more;"))
    for text in texts:
        assert kclust("solve", write(tmp_path / f"map{suffix}", text), "-k", 1).status == 2


def test_a_reference_system_fetches_no_grid(tmp_path, server):
    crs = f"+proj=longlat +ellps=bessel +nadgrids={server}/grid.tif"
    path = write(tmp_path / "roads.graphml", graphml(NODES, ROADS, crs=crs))
    before = pyproj.network.is_network_enabled()
    pyproj.network.set_network_enabled(True)
    try:
        assert kclust("solve", path, "-k", 1, "--output", tmp_path / "plan.geojson").status == 2
        assert pyproj.network.is_network_enabled()
    finally:
        pyproj.network.set_network_enabled(before)
