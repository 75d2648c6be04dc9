"""Maps, Parquet, GraphML, OSRM's table and packed files give what was written into them."""

import gzip
import json
import sys

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import floyd_warshall
from scipy.spatial.distance import cdist

import kclust_jax as kc
from file_helpers import contents, great_circles, kclust, write
from format_helpers import WRITERS, Layer, by_gdal, graphml, parquet, zipped

DEGREES = np.array([[14.51, 48.22], [14.83, 48.41], [15.24, 48.13]])
TOWNS = Layer(["007", "Mühl", "Elm, Upper"], [3, 1, 2], shapely.points(DEGREES))
NAMES = st.text("ab Zé,'07", min_size=1, max_size=5).map(lambda name: f"N{name}n")


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("formats") / "file"


@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=8)
@given(
    st.dictionaries(
        NAMES,
        st.tuples(st.integers(1, 999), st.integers(-17_000, 17_000), st.integers(-8000, 8000)),
        min_size=1,
        max_size=6,
    ),
    st.booleans(),
    st.booleans(),
)
@example({"a": (1, 0, 0)}, False, False)  # its WKB is all digits
@example({"007": (2, 5, 5), "1e3": (1, -9, 40)}, True, False)
def test_a_layer_is_its_centroids_in_its_reference_system(scratch, form, rows, areas, planar):
    people, east, north = np.array(list(rows.values())).T
    places = np.column_stack([east, north]) / 100 + [5e5, 5e6] * np.array(planar)
    shapes = shapely.points(places)
    if areas:  # a triangle's centroid is the mean of its corners, and not the middle of its box
        shapes = shapely.polygons(places[:, None] + [[-1, -1], [2, -1], [-1, 2]])
    layer = Layer(list(rows), people.tolist(), shapes, 32633 if planar else 4326)
    clients, sites, costs = contents(write(scratch, WRITERS[form](layer)), weights="people")
    distances = cdist(places, places) if planar else great_circles(places[:, ::-1])
    assert clients == sites == list(rows)
    assert np.allclose(costs, people[:, None] * distances, rtol=1e-7, atol=1e-3)


def test_a_shapefile_is_read_with_the_files_beside_it(tmp_path):
    for name, content in by_gdal(".shp", map=TOWNS).items():
        write(tmp_path / name, content)
    clients, _, costs = contents(tmp_path / "map.shp")
    assert clients == TOWNS.names
    assert np.allclose(costs, great_circles(DEGREES[:, ::-1]))
    with pytest.raises(ValueError, match=r"give .*map\.shp"):
        contents(tmp_path / "map.dbf")
    (tmp_path / "map.shx").unlink()
    with pytest.raises(ValueError, match=r"\.shx"):
        contents(tmp_path / "map.shp")


def test_layers_are_chosen_by_name_and_brought_into_one_reference_system(tmp_path):
    meters = pyproj.Transformer.from_crs(4326, 32633, always_xy=True).transform(*DEGREES[:2].T)
    depots = Layer(["North", "South"], [0, 0], shapely.points(*meters), 32633)
    path = write(tmp_path / "map.gpkg", by_gdal(".gpkg", towns=TOWNS, depots=depots)["map.gpkg"])
    with pytest.raises(ValueError, match="towns, depots; choose one with --sheet"):
        contents(path)
    _, sites, costs = contents(path, sheet="towns", facilities=path, facilities_sheet="depots")
    assert sites == depots.names
    assert np.allclose(costs, great_circles(DEGREES[:, ::-1])[:, :2], atol=1e-6)


def test_a_shape_across_the_180th_meridian_stands_there(scratch):
    halves = shapely.MultiPolygon([shapely.box(179, 0, 180, 2), shapely.box(-180, 0, -179, 2)])
    shapes = np.array([halves, shapely.MultiPolygon([shapely.box(176, 0, 178, 2)])])
    costs = contents(write(scratch, WRITERS["geojson"](Layer(["a", "b"], [1, 1], shapes))))[2]
    assert np.allclose(costs, great_circles([[1, 180], [1, 177]]))


LENGTHS = st.integers(1, 4).flatmap(
    lambda sites: st.lists(
        st.lists(st.none() | st.floats(0.5, 1e5), min_size=sites, max_size=sites), min_size=1
    )
)


def reachable(rows):
    """`rows` with a site that all can reach, and the same as a matrix."""
    rows = [[*row, 7.5] for row in rows]
    return rows, np.nan_to_num(np.array(rows, float), nan=np.inf)


@pytest.mark.filterwarnings("ignore:the diagonal holds")
@settings(max_examples=40)
@given(LENGTHS, st.sampled_from(["durations", "distances"]), st.booleans())
def test_osrms_table_is_a_matrix(scratch, rows, name, packed):
    rows, matrix = reachable(rows)
    text = json.dumps({"code": "Ok", name: rows}).encode()
    assert np.allclose(contents(write(scratch, gzip.compress(text) if packed else text))[2], matrix)


@settings(max_examples=25)
@given(LENGTHS, st.sampled_from(["parquet", "categories", "gzip", "zip"]))
def test_trips_in_parquet_and_in_packed_files(scratch, rows, form):
    rows, matrix = reachable(rows)
    trips = [(f"0{j}", f"s{i}", rows[j][i]) for j, i in np.ndindex(matrix.shape)]
    frame = pd.DataFrame(trips, columns=["client", "site", "km"])
    if form in ("gzip", "zip"):
        frame.to_csv(scratch, index=False, compression=form)
    else:
        frame.astype({"site": "category" if form == "categories" else str}).to_parquet(scratch)
    clients, _, costs = contents(scratch, blank_unreachable=True)
    assert clients == [f"0{j}" for j in range(len(rows))]
    assert np.allclose(costs, matrix)


def test_parquet_ids_keep_their_order_and_digits_across_row_groups(scratch):
    clients = [2**60 + 3, 5, 2**60 + 1]
    sites = pd.Categorical(["z", "b "] * 2 + ["z", "b"], ["unused", "b", "b ", "z"])
    minutes = pd.array([1, 2, None, 4, 5, 6], "Int16")
    frame = pd.DataFrame({"client": np.repeat(clients, 2), "site": sites, "minutes": minutes})
    expected = [*map(str, clients)], ["z", "b"], [[1, 2], [np.inf, 4], [5, 6]]
    for form in (frame, frame.astype({"site": str})):
        form.to_parquet(scratch, row_group_size=2)
        assert contents(scratch, blank_unreachable=True) == expected


@settings(max_examples=30)
@given(
    st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4), st.integers(1, 50)), max_size=8),
    st.booleans(),
)
def test_graphml_keeps_directions_and_the_shortest_of_parallel_edges(scratch, chords, directed):
    edges = [(node, (node + 1) % 5, 40) for node in range(5)] + chords
    lengths = np.full((5, 5), np.inf)
    for tail, head, length in edges:
        lengths[tail, head] = min(lengths[tail, head], length)
    nodes = {900 + node: {"y": 48.5, "x": 14 + node, "street_count": 2} for node in range(5)}
    about = {"osmid": "[4, 5]", "oneway": False, "geometry": "LINESTRING (1 2, 3 4)", "lanes": 2}
    roads = [(900 + tail, 900 + head, about | {"length": length}) for tail, head, length in edges]
    clients, _, costs = contents(write(scratch, graphml(nodes, roads, directed, crs="epsg:4326")))
    assert clients == list(map(str, nodes))
    assert np.allclose(costs, floyd_warshall(lengths, directed))


def test_a_networks_own_nodes_give_weights_and_places(tmp_path):
    nodes = {n: {"x": x, "y": y} for n, (x, y) in zip("abc", DEGREES.tolist(), strict=True)}
    nodes["b"]["people"] = 8
    roads = [(*ends, {"length": 5, "travel_time": 2}) for ends in ("ab", "bc", "ca")]
    path = write(tmp_path / "roads.graphml", graphml(nodes, roads, crs="epsg:4326"))
    command = ("solve", path, "-k", 1, "--weights", "people", "--output", tmp_path / "p.geojson")
    assert "--distance-column" in kclust(*command).err
    assert kclust(*command, "--distance-column", "length", "--json").json["center_ids"] == ["b"]
    center = json.loads((tmp_path / "p.geojson").read_text())["features"][0]
    assert center["geometry"]["coordinates"] == pytest.approx(DEGREES[1])


def test_osmnxs_layers_join_by_their_own_ids_and_not_by_a_count(tmp_path):
    roads = "u,v,oneway,reversed,maxspeed,length\n1,2,False,False,30,4\n2,3,False,True,50,6\n"
    nodes = write(tmp_path / "n", parquet({"fid": [1, 2, 3], "osmid": [3, 1, 2], "pop": [7, 1, 0]}))
    done = kclust("solve", write(tmp_path / "roads", roads), "-k", 1, "--weights", nodes, "--json")
    assert (done.json["center_ids"], done.json["cost"]) == (["3"], 10)
    assert "warning" not in done.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            'osm_id,fclass,km,shape\n7,lane,3,"LINESTRING (1 2, 3 4)"\n',
            "not joined by their shapes",
        ),
        ("u,v,highway,maxspeed\n1,2,lane,30\n", "--distance-column"),
        ("u,v\n1,2\n", "no column for the distances"),
    ],
)
def test_no_network_is_made_from_whatever_columns_there_are(scratch, text, message):
    with pytest.raises(ValueError, match=message):
        kc.read_problem(write(scratch, text), 1, kind="edges")


@pytest.mark.parametrize("form", WRITERS)
def test_a_result_for_each_format_verifies(tmp_path, form):
    path, result = write(tmp_path / "towns", WRITERS[form](TOWNS)), tmp_path / "r.json"
    assert kclust("solve", path, "-k", 1, "--weights", "people", "--save", result).status == 0
    assert kclust("verify", path, result).status == 0


@pytest.mark.parametrize("form", WRITERS)
def test_without_the_geo_extra_the_error_names_it(scratch, monkeypatch, form):
    write(scratch, WRITERS[form](TOWNS))
    for name in ("pyogrio", "shapely", "pyproj", "pyarrow"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ValueError, match=r"kclust-jax\[geo\]"):
        kc.read_problem(scratch, 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"code": "NoTable", "message": "No route"}', "No route"),
        (b'{"durations": [[1, 2], [3]]}', "rows of one length"),
        (b'{"type": "Topology"}', "neither GeoJSON"),
        (WRITERS["geojson"](TOWNS._replace(shapes=[TOWNS.shapes[0], None, None])), "row 2.* place"),
        (b"id,shape\na,POINT (1.5 2)\nb,POINT EMPTY\n", "line 3.* needs a place"),
        (b"id,shape\na,POINT (1 2)\nb,POINT (3 4)\n", "--metric haversine or --metric euclidean"),
        (b'id,shape\na,"LINESTRING (1 2, 3 4)"\n', "--kind edges"),
        (b'<?xml version="1.0"?><kml/>', "not GraphML"),
        (zipped({"a.csv": "x,y\n1,2\n", "b.csv": "x,y\n3,4\n"}), "a.csv, b.csv.* --sheet"),
        (parquet({"x": [1.0, None], "y": [1.0, 2.0]}), "row 2: column 'x' is empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_are_named(scratch, content, message):
    with pytest.raises(ValueError, match=message):
        kc.read_problem(write(scratch, content), 1)
