"""The four kinds of table, and what joins them by id."""

import logging

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import kclust_jax as kc
from file_helpers import contents, csv_text, write

INF = float("inf")
MATRIX = "zone,Site 1,Site 2\n007,1.5,4\n010,2,3\n1e3,9,0.5\n"
TRIPS = "client,site,distance\na,s,1\na,t,2\nb,t,4\nb,s,3\n"
EDGES = "source,target,length\na,b,1\nb,c,2\nc,d,4\n"


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Reads a main file's text. An option whose value has several lines becomes a second file."""
    monkeypatch.chdir(tmp_path)

    def read(text, **options):
        for name, value in options.items():
            if isinstance(value, str) and "\n" in value:
                options[name] = write(tmp_path / f"{name}.csv", value).name
        return contents(write(tmp_path / "main.csv", text), **options)

    return read


@pytest.mark.parametrize(
    ("text", "options", "ids"),
    [
        ("0,0\n3,4\n-5,12\n", {}, "012"),
        ("x,y\n0,0\n3,4\n-5,12\n", {}, "012"),
        ("# a b\n0 0\n3 4\n-5 12\n", {}, "012"),
        ("# a,b\n0,0\n3,4\n-5,12\n", {}, "012"),
        (",a,b\n0,0,0\n1,3,4\n2,-5,12\n", {}, "012"),
        ("p,0,0\nq,3,4\nr,-5,12\n", {}, "pqr"),
        ("ID,X,Y,area\n7,0,0,1\n8,3,4,2\n9,-5,12,3\n", {}, "789"),
        ("Easting,Northing,town\n0,0,p\n3,4,q\n-5,12,r\n", {}, "pqr"),
        ("store_id,age,size,type\n7,0,0,p\n8,3,4,p\n9,-5,12,q\n", {}, "789"),
        (
            "n,a,b,c\n7,0,1,0\n8,3,2,4\n9,-5,3,12\n",
            {"columns": ["A", "4"], "id_column": "n"},
            "789",
        ),
        ("a,b,c,d,species\n5,0,1,1,p\n8,4,1,1,p\n0,12,1,1,q\n", {}, "012"),
        ("name,x,y\np,0,0\np,3,4\nr,-5,12\n", {}, ["p (1)", "p (2)", "r"]),
    ],
)
def test_points(read, text, options, ids):
    clients, facilities, costs = read(text, **options)
    assert clients == facilities == list(ids)
    assert np.allclose(costs, [[0, 5, 13], [5, 0, 128**0.5], [13, 128**0.5, 0]])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("lat,lon\n60,0\n60,90\n", {}),
        ("Longitude,LATITUDE\n0,60\n90,60\n", {}),
        ("centroid_lng,centroidLat,pop\n0,60,1\n90,60,2\n", {}),
        ("long,lat\n0,60\n90,60\n", {"columns": ["long", "lat"]}),
        ("x,y\n0,60\n90,60\n", {"metric": "haversine"}),
        ("60,0\n60,90\n", {"metric": "haversine"}),
    ],
)
def test_latitude_and_longitude_mean_haversine_in_either_order(read, text, options):
    assert read(text, **options)[2][0][1] == pytest.approx(6371.0088 * np.arccos(0.75))


def test_points_with_weights_facilities_and_a_metric(read):
    sites = "y,name,x\n0,west,1\n5,east,7\n"
    found = read("x,y,w\n0,0,2\n4,4,3\n", weights="W", facilities=sites, metric="manhattan")
    assert found == (["0", "1"], ["west", "east"], [[2, 24], [21, 12]])


@pytest.mark.parametrize(
    ("text", "options", "clients", "sites"),
    [
        (MATRIX, {}, ["007", "010", "1e3"], ["Site 1", "Site 2"]),
        ("1.5,4\n2,3\n9,0.5\n", {"kind": "matrix"}, "012", "01"),
        ("s,t\n1.5,4\n2,3\n9,0.5\n", {"kind": "matrix"}, "012", "st"),
        (",7,8\na,1.5,4\nb,2,3\nc,9,0.5\n", {"kind": "matrix"}, "abc", "78"),
        ("id,7,8\n4,1.5,4\n5,2,3\n6,9,0.5\n", {"kind": "matrix"}, "456", "78"),
        ("s,t\na,1.5,4\nb,2,3\nc,9,0.5\n", {"kind": "matrix"}, "abc", "st"),
        ("a,1.5,4\nb,2,3\nc,9,0.5\n", {"kind": "matrix"}, "abc", "01"),
        ("LSOA,7,8\na,1.5,4\nb,2,3\nc,9,0.5\n", {"kind": "matrix", "header": 1}, "abc", "78"),
    ],
)
def test_matrix(read, text, options, clients, sites):
    assert read(text, **options) == (list(clients), list(sites), [[1.5, 4], [2, 3], [9, 0.5]])


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2\n1,0,3\n2,3,0\n",
        "town,a,b,c\na,0,1,2\nb,1,0,3\nc,2,3,0\n",
        ",0,1,2\n0,0,1,2\n1,1,0,3\n2,2,3,0\n",
        "from/to,5,6,7\n5,0,1,2\n6,1,0,3\n7,2,3,0\n",
        "a,0,1,2\nb,1,0,3\nc,2,3,0\n",
    ],
)
def test_a_square_matrix_needs_no_flag(read, text):
    clients, sites, costs = read(text)
    assert clients == sites
    assert costs == [[0, 1, 2], [1, 0, 3], [2, 3, 0]]


def test_unreachable_pairs(read):
    expected = [[1, INF], [2, 3]]
    assert read("id,s,t\na,1,inf\nb,2,3\n", kind="matrix")[2] == expected
    assert read("id,s,t\na,1,\nb,2,3\n", blank_unreachable=True)[2] == expected
    assert read("client,site,time\na,s,1\nb,s,2\nb,t,3\n")[2] == expected


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (TRIPS, {}),
        (TRIPS + "a,s,1\n", {}),
        ("Minutes,Store,Customer ID\n1,s,a\n2,t,a\n4,t,b\n3,s,b\n", {}),
        ("TRAVELTIME,STORENAME,CLIENTID\n1,s,a\n2,t,a\n4,t,b\n3,s,b\n", {}),
        ("a,s,1\na,t,2\nb,t,4\nb,s,3\n", {"kind": "trips"}),
        ("from,to,km\ns,a,1\nt,a,2\nt,b,4\ns,b,3\n", {"client_column": "to"}),
        ("from,to,km\ns,a,1\nt,a,2\nt,b,4\ns,b,3\n", {"site_column": "from"}),
        ("from,to,km,demand\ns,a,1,7\nt,a,2,7\nt,b,4,8\ns,b,3,8\n", {}),
        ("zone,depot,km,time\na,s,0,1\na,t,0,2\nb,t,0,4\nb,s,0,3\n", {"distance_column": "time"}),
    ],
)
def test_trips(read, text, options):
    assert read(text, **options) == (["a", "b"], ["s", "t"], [[1, 2], [3, 4]])


def test_the_weights_of_trips_show_which_end_is_the_client(read):
    text = "distance,name,DestinationName,n\n1,s,060750479.01,10\n2,s,7.10,0\n3,t,060750479.01,10\n"
    assert read(text, weights="n") == (["060750479.01", "7.10"], ["s", "t"], [[10, 30], [0, 0]])


def test_edges(read):
    clients, sites, costs = read(EDGES + "b,a,6\nd,d,1\n")
    assert (clients, sites, costs[0]) == (list("abcd"), list("abcd"), [0, 1, 3, 7])
    assert read("10,2,1\n2,1,0\n", kind="edges") == (
        ["1", "2", "10"],
        ["1", "2", "10"],
        [[0, 0, 1], [0, 0, 1], [1, 1, 0]],
    )
    found = read(EDGES, facilities="node\nd\nb\n", weights="node,demand\nc,10\na,2\n")
    assert found[1:] == (["b", "d"], [[2, 14], [0, 0], [20, 40], [0, 0]])


@pytest.mark.parametrize(
    ("weights", "options"),
    [
        ("LSOA,people\n1e3,2\n007,10\n010,1\nelsewhere,5\n", {}),
        ("2,1E3\n10,007\n1,010\n", {}),
        ("area,demand,zone\n5,2,1e3\n6,10,007\n7,1,010\n", {}),
        ("zone,old,new\n1e3,0,2\n007,0,10\n010,0,1\n", {"weight_column": "new"}),
        ("demand\n10\n1\n2\n", {}),
    ],
)
def test_weights_in_a_second_file_join_by_id(read, weights, options):
    assert read(MATRIX, weights=weights, **options)[2] == [[15, 40], [2, 3], [18, 1]]


def test_facilities_and_fixed_sites_go_by_id(read, tmp_path):
    assert read(MATRIX, facilities="Site 2\n")[1:] == (["Site 2"], [[4], [3], [0.5]])
    assert kc.read_problem(tmp_path / "main.csv", 1, fixed=["site 2"]).fixed.tolist() == [1]


def test_npy(tmp_path):
    points = np.array([[0, 0], [3, 4], [6, 8], [0, 0]], dtype=np.uint8)
    lengths = [[0, 5, 10, 0], [5, 0, 5, 5], [10, 5, 0, 10], [0, 5, 10, 0]]
    arrays = {
        "points": points,
        "matrix": np.float32(lengths),
        "condensed": pdist(points),
        "edges": [[0, 1, 5], [1, 2, 5], [0, 3, 0]],
        "weights": [1, 2, 3, 4],
    }
    for name, array in arrays.items():
        np.save(tmp_path / name, array)
    for name, kind in zip(arrays, (None, None, "matrix", "edges"), strict=False):
        costs = contents(tmp_path / f"{name}.npy", kind=kind, weights=tmp_path / "weights.npy")[2]
        assert costs == (np.array(lengths) * [[1], [2], [3], [4]]).tolist()


def test_an_npy_matrix_is_mapped_and_not_copied(tmp_path):
    np.save(tmp_path / "m.npy", np.ones((5, 4)))
    problem = kc.read_problem(tmp_path / "m.npy", 1, kind="matrix")
    disk = np.load(tmp_path / "m.npy", mmap_mode="r+")
    disk[2, 3] = 7
    assert problem.costs()[2, 3] == 7


NUMBERED = csv_text([(101 + row, 7.5, row % 2, 3 - row) for row in range(5)])


@pytest.mark.parametrize(
    ("text", "options", "flag"),
    [
        ("7,2,3,4\n5,6,7,8\n", {}, "--kind points or --kind matrix"),
        ("town,a,b,c\np,1,2,3\nq,4,5,6\n", {}, "--kind points or --kind matrix"),
        ("code,town,a,b,c\nE1,p,1,2,3\nE2,q,4,5,6\n", {}, "--kind points or --kind matrix"),
        ("town,km\np,1\nq,4\n", {}, "--kind points or --kind matrix"),
        ("client,north,south\np,1,2\nq,4,5\n", {}, "--kind points or --kind matrix"),
        ("client,site,km,lat,lon\np,s,1,2,3\nq,s,4,5,6\n", {}, "--kind points, --kind trips"),
        ("1,2,5\n2,3,6\n", {}, "--kind edges"),
        ("from,to,distance\na,b,1\nb,c,2\n", {}, "--kind trips or --kind edges"),
        ("origin,destination,km\na,s,1\nb,s,2\n", {"kind": "trips"}, "--client-column"),
        ("client,site,km,time\na,s,1,2\nb,s,2,3\n", {}, "--distance-column"),
        ("height,weight\n170,60\n180,80\n", {}, "--weights"),
        ("lat,lon,lat2,lon2\n1,2,3,4\n5,6,7,8\n", {}, "--columns"),
        (NUMBERED, {}, "--id-column"),
        ("LSOA,north,south\n1001,5,6\n1002,7,8\n", {"kind": "matrix"}, "--id-column"),
        ("LSOA,101,205\na,5,6\nb,7,8\n", {"kind": "matrix"}, "--header 1"),
        ("0,1,2,3\n5,6,7,8\n9,3,2,2\n", {"kind": "points"}, "--header 1"),
        ("zone,Site 1,Site 2\na,1,\nb,2,3\n", {}, "--blank-unreachable"),
        ("id,s,t,demand\na,1,2,9\nb,2,3,8\n", {"kind": "matrix"}, "--weights"),
        ("id,s,t,Total\na,1,2,3\nb,2,3,5\n", {"kind": "matrix"}, "--columns"),
        ("x;y\n1.234;5\n2;6\n", {}, "--decimal"),
        ('x,y\n"1,234",5\n2,6\n', {}, "--decimal"),
        (MATRIX, {"weights": "zone,old,new\n007,1,2\n010,1,2\n1e3,1,2\n"}, "--weight-column"),
    ],
)
def test_a_file_with_two_readings_asks_for_the_flag_that_decides(read, text, options, flag):
    with pytest.raises(ValueError, match=flag):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no rows"),
        ("x,y\n", {}, "no rows"),
        ("x,y\n1,2\n\n3,n/a\n5,6\n", {}, "line 4: column 'y' has 'n/a'"),
        ("1.5,n/a\n3,4\n5,6\n", {}, "line 1: column 2 has 'n/a'"),
        ("nan,nan\n3,4\n5,6\n", {}, "line 1: column 1 has 'nan'"),
        ("x,y\n1,2\n3,inf\n", {}, "line 3: .*finite"),
        ("x,y\n1,2\n3\n5,6\n", {}, "line 3: this row does not fit"),
        ("x,y\n1,2\n3,4,5\n5,6\n", {}, "line 3: this row does not fit"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", {}, "line [12]: this row"),
        ('x,y,name\n1,2,"a\n3,4,b\n5,6,c\n', {}, "line 2: a quote"),
        ("lat,lon\n10,20\n122,37\n", {}, "line 3: .*latitude"),
        ("x,y,w\n1,2,-1\n", {"weights": "w"}, "line 2: .*weight"),
        ("x,y\n1,2\n", {"weights": "w"}, "neither a file nor among columns 'x', 'y'"),
        ("x,y\n1,2\n", {"facilities": "lat,lon\n1,2\n"}, "same coordinates"),
        ("id,x,y\na,1,2\na,3,4\n", {"id_column": "id"}, "line 3: .*also on line 2"),
        (MATRIX.replace("9", "-9"), {}, "line 4: column 'Site 1' has -9"),
        (MATRIX.replace("010", "007"), {}, "line 3: .*also on line 2"),
        (MATRIX.replace("Site 2", "Site 1"), {}, "2 columns are called 'Site 1'"),
        (MATRIX, {"weights": "zone,n\n007,1\n10,2\n1e3,3\n"}, "no weight for the clients '010'"),
        (MATRIX, {"weights": "zone,n\na,1\nb,2\n"}, "no column holds the ids"),
        (MATRIX, {"weights": "n\n1\n2\n"}, "2 weights for 3 clients"),
        (MATRIX, {"facilities": "Site 1\nSite 3\n"}, "line 2: 'Site 3' is not a site"),
        (MATRIX, {"fixed": ["Site 3"]}, "'Site 3', which is not among the sites"),
        (MATRIX, {"kind": "matrix", "metric": "cosine"}, "--metric applies to --kind points"),
        (MATRIX, {"rounding": "floor"}, "--rounding applies to coordinates"),
        (TRIPS + "b,t,5\n", {}, "line 6: .* is 5 here, but 4 on line 4"),
        (TRIPS + ",t,5\n", {}, "line 6: column 'client' is empty"),
        (
            "client,site,km,n\na,s,1,5\na,t,1,6\n",
            {"weights": "n"},
            "line 3: client 'a' has another",
        ),
        (EDGES + "x,y,1\n", {}, "2 pieces"),
        (EDGES, {"weights": "node,n\na,1\nz,2\n"}, "line 3: 'z' is not a node"),
    ],
)
def test_faults_are_named(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_bad_arguments(tmp_path):
    path = write(tmp_path / "p.csv", "x,y\n1,2\n")
    for options in ({"colums": ["x"]}, {"weights": np.ones(1)}, {"fixed": 3}):
        with pytest.raises(TypeError, match=next(iter(options))):
            kc.read_problem(path, 1, **options)
    for name in ("kind", "rounding", "decimal", "separator", "encoding", "metric"):
        with pytest.raises(ValueError, match=f"{name} is 'odd'"):
            kc.read_problem(path, 1, **{name: "odd"})
    with pytest.raises(ValueError, match="give k"):
        kc.read_problem(path)
    with pytest.raises(ValueError, match=r"absent\.csv"):
        kc.read_problem(tmp_path / "absent.csv", 1)


def test_how_the_file_was_read_is_logged(read, caplog):
    with caplog.at_level(logging.INFO, "kclust_jax"):
        read("Towns\nname;lon;lat;demand\na;1,5;2;3\nb;4;5;6\n")
    for phrase in ("semicolons", "decimal commas", "line 2", "haversine", "not used: column 'dem"):
        assert phrase in caplog.text
