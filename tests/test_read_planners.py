"""Files as planners hold them. Each gets the right answer, or advice that leads to it."""

import datetime
import json
import re
import shlex
import tracemalloc

import numpy as np
import openpyxl
import pytest
from scipy.sparse.csgraph import floyd_warshall
from scipy.spatial.distance import cdist

import kclust_jax as kc
from file_helpers import assert_best, csv_text, great_circles, kclust, workbook, write

INF = np.inf
TOWNS = ["Arn", "Brek", "Colm", "Dray", "Esk", "Fell", "Gorm"]
NORTH = [58.4312, 58.9127, 58.6044, 61.2291, 61.7735, 61.4108, 60.1573]
EAST = [11.2875, 11.9461, 13.0218, 17.5532, 16.1147, 15.0386, 14.4729]
PEOPLE = np.array([4100, 950, 22300, 7800, 15600, 1200, 3400])
AREAS = [71000000, 930000000, 45000000, 610000000, 88000000, 270000000, 540000000]
KM = great_circles(np.column_stack([NORTH, EAST]))
PLANE = cdist(*[np.column_stack([EAST, NORTH])] * 2)

ZONES, SITES = ["Quay", "Heath", "Moor", "Vale"], ["Kiln", "Lock", "Mint"]
MINUTES = np.array([[6, 17, 29], [21, 4, 13], [26, 12, 7], [9, 24, 18]])
PAIRS = list(np.ndindex(MINUTES.shape))


@pytest.fixture
def solve(tmp_path):
    """Run `kclust solve` on rows, on text, or on a file."""

    def run(table, flags):
        if isinstance(table, list | str):
            table = write(tmp_path / "t.csv", table if isinstance(table, str) else csv_text(table))
        return kclust("solve", table, *shlex.split(flags), "--json")

    return run


def table(header, *columns):
    return [header.split(","), *zip(*columns, strict=True)]


def matrix(values, *extra):
    return [["zone", *SITES], *([z, *row] for z, row in zip(ZONES, values, strict=True)), *extra]


def advised(done, pattern):
    """The flags that an error offers, as `pattern` finds them."""
    assert (done.status, done.out) == (2, "")
    found = re.search(pattern, done.err)
    assert found, done.err
    return found[found.lastindex or 0]


@pytest.mark.parametrize(
    "names",
    [
        "INTPTLAT,INTPTLONG",
        "INTPTLAT20,INTPTLON20",
        "stop_lat,stop_lon",
        "decimalLatitude,decimalLongitude",
        "Breitengrad,Längengrad",
        "latitud,longitud",
        "широта,долгота",
    ],
)
def test_a_gazetteers_areas_and_codes_are_no_coordinates(solve, names):
    codes = range(31001, 31015, 2)
    rows = table(f"GEOID,NAME,POP20,ALAND,{names}", codes, TOWNS, PEOPLE, AREAS, NORTH, EAST)
    assert_best(solve(rows, "-k 2 --weights POP20"), KM, 2, TOWNS, PEOPLE)


@pytest.mark.parametrize("names", ["POINT_X,POINT_Y", "XCOORD,YCOORD", "centroid_x,centroid_y"])
def test_a_population_is_no_third_coordinate(solve, names):
    rows = table(f"id,{names},TOTPOP", TOWNS, EAST, NORTH, PEOPLE)
    assert_best(solve(rows, "-k 2"), PLANE, 2, TOWNS)
    assert_best(solve(rows, "-k 2 --metric haversine"), KM, 2, TOWNS)


@pytest.mark.parametrize(
    ("header", "columns", "latitude"),
    [
        ("name,homes,phi,lam", (PEOPLE, NORTH, EAST), "'phi'"),
        ("name,homes,lam,phi", (PEOPLE, EAST, NORTH), "'phi'"),
        ("name,phi,area,lam", (NORTH, AREAS, EAST), "'phi'"),
        ("name,area,y_c,x_c", (AREAS, NORTH, EAST), "'y_c'"),
        ("name,sales,share,first one,second one", (PEOPLE, PEOPLE / 4, NORTH, EAST), "'first one'"),
        ("", (PEOPLE, EAST, NORTH), "4"),
    ],
)
def test_the_advice_on_unnamed_degrees_leads_to_the_right_answer(solve, header, columns, latitude):
    rows = table(header, TOWNS, *columns)[not header :]
    done = solve(rows, "-k 2 --kind points")
    flags = advised(done, rf"(--kind points[^,]*) if column {latitude} is the latitude")
    assert_best(solve(rows, f"-k 2 {flags}"), KM, 2, TOWNS)
    assert_best(solve(rows, "-k 2 " + advised(done, "(--kind[^,]*) for a plane")), PLANE, 2, TOWNS)


def test_the_advice_on_unnamed_meters_leads_to_the_right_answer(solve):
    east, north = np.multiply([EAST, NORTH], 1000) + np.array([[4e5], [6e6]])
    rows = table("name,sales,GKODE,GKODN", TOWNS, PEOPLE, east, north)
    flags = advised(solve(rows, "-k 2 --kind points"), r"--kind points --columns \w+ \w+")
    assert_best(solve(rows, f"-k 2 {flags}"), 1000 * PLANE, 2, TOWNS)


def test_coordinates_in_one_cell_are_not_passed_over(solve):
    cells = [f'"({north}, {east})"' for north, east in zip(NORTH, EAST, strict=True)]
    advised(solve(table("name,where,sales,staff", TOWNS, cells, AREAS, PEOPLE), "-k 2"), "Split")


@pytest.mark.parametrize(
    "header", ["acc_x,acc_y,acc_z,gyro_x,gyro_y", "latency,longevity,area,a,b", "x1,x2,x3,x4,x5"]
)
def test_plain_features_need_no_flag(solve, header):
    features = np.random.default_rng(0).normal(size=(7, 5)).round(5)
    assert_best(solve(table(header, *features.T), "-k 2"), cdist(features, features), 2, range(7))


@pytest.mark.parametrize("numbers", [False, True])
def test_a_column_of_geometries_is_the_place(solve, numbers):
    shapes = [f"POINT ({x} {y})" for x, y in zip(EAST, NORTH, strict=True)]
    rows = table("WKT,name,homes,acres", shapes, TOWNS, PEOPLE, AREAS)
    rows = [row[: 4 if numbers else 2] for row in rows]
    for flags in ("-k 2", "-k 2 --kind points"):
        assert_best(solve(rows, flags), KM, 2, TOWNS)


def test_geojson_needs_no_flag(solve):
    features = [
        {
            "type": "Feature",
            "properties": {"id": 10 + row},
            "geometry": {"type": "Point", "coordinates": place},
        }
        for row, place in enumerate(zip(EAST, NORTH, strict=True))
    ]
    text = json.dumps({"type": "FeatureCollection", "features": features})
    assert_best(solve(text, "-k 1"), KM, 1, range(10, 17))


def test_osrms_sources_are_the_clients_and_null_is_no_route(solve):
    seconds = [[0, 95.5, None], [410.2, 0, 33.3], [20.1, 702.4, 0], [5, 60, 8]]
    document = {"code": "Ok", "durations": seconds}
    expected = np.nan_to_num(np.array(seconds, float), nan=INF)
    assert_best(solve(json.dumps(document), "-k 1"), expected, 1, range(3))
    both = json.dumps(document | {"distances": MINUTES.tolist()})
    flag = advised(solve(both, "-k 1"), "--distance-column distances")
    assert_best(solve(both, f"-k 1 {flag}"), MINUTES, 1, range(3))


ROADS = [(0, 1, 30), (1, 2, 45), (2, 3, 20), (3, 0, 160), (2, 4, 15)]


def travel(two_way):
    """Shortest paths along `ROADS`, of which those in `two_way` also run backward."""
    lengths = np.zeros((5, 5))
    for road, (tail, head, length) in enumerate(ROADS):
        lengths[tail, head], lengths[head, tail] = length, length * (road in two_way)
    return floyd_warshall(lengths)


@pytest.mark.parametrize(("yes", "no"), [("True", "False"), ("yes", ""), (1, 0), ("FT", "B")])
def test_a_client_travels_to_its_site_along_one_way_roads(solve, yes, no):
    rows = [("u", "v", "length", "oneway"), *((*road, yes) for road in ROADS[:4]), (*ROADS[4], no)]
    assert_best(solve(rows, "-k 1"), travel([4]), 1, range(5))
    assert_best(solve(rows, "-k 1 --no-directed"), travel(range(5)), 1, range(5))


def test_directed_makes_every_row_one_way(solve):
    rows = [("source", "target", "length"), *ROADS]
    assert_best(solve(rows, "-k 2 --directed"), travel([]), 2, range(5))
    assert_best(solve(rows, "-k 2"), travel(range(5)), 2, range(5))
    assert "--directed" in solve([*rows, (1, 0, 70)], "-k 2").err


def test_pgroutings_reverse_cost_is_the_way_back(solve):
    rows = [("source", "target", "cost", "reverse_cost"), *((*road, -1) for road in ROADS[:4])]
    assert_best(solve([*rows, (*ROADS[4], 15)], "-k 1"), travel([4]), 1, range(5))
    assert_best(solve([*rows, (4, 2, -1, 15)], "-k 1"), travel([]), 1, range(5))


def test_a_column_of_directions_is_never_passed_over_in_silence(solve):
    rows = [("u", "v", "length", "DIR_TRAVEL"), *((*road, "F") for road in ROADS)]
    assert re.search("warning: .*'DIR_TRAVEL'.* add a column oneway", solve(rows, "-k 1").err)
    rows[0] = ("u", "v", "length", "oneway")
    advised(solve(rows, "-k 1"), "'F', which could mean several things")


def test_nodes_that_can_reach_no_center_are_named(solve):
    done = solve("u,v,length\nhub,pier,1\nhub,quarry,2\n", "-k 1 --directed")
    assert done.status == 2
    assert re.search("pier|quarry", done.err.splitlines()[-1])


@pytest.mark.parametrize("code", [-1, -999])
def test_a_code_for_no_route_is_no_evidence_of_points(solve, code):
    cut = (MINUTES == 4) | (MINUTES == 9)
    rows = matrix(np.where(cut, code, MINUTES))
    flags = "--kind matrix " + advised(solve(rows, "-k 2"), r"--unreachable=\S+")
    assert_best(solve(rows, f"-k 2 {flags}"), np.where(cut, INF, MINUTES), 2, SITES)
    assert flags.split()[-1] in solve(rows, "-k 2 --kind matrix").err


def test_nor_is_it_in_three_bare_columns(solve):
    advised(solve(np.where(MINUTES == 4, -1, MINUTES + 0.5).tolist(), "-k 2"), "--unreachable=-1")


def test_a_matrix_with_a_row_per_site_is_not_taken_for_its_transpose(solve):
    rows = table("plant,Quay,Heath,Moor,Vale,Capacity", SITES, *MINUTES, [50, 60, 70])
    advised(solve(rows, "-k 1 --kind matrix"), "'Capacity' may not be a site.* transpose")


@pytest.mark.parametrize("gap", ["NaN", "NA", "#N/A", "null", "<Null>", "None", "-", ""])
def test_every_spelling_of_a_missing_trip(solve, gap):
    trips = [(ZONES[j], SITES[i], gap if MINUTES[j, i] < 7 else MINUTES[j, i]) for j, i in PAIRS]
    rows, flags = [("from_id", "to_id", "travel_time"), *trips], "-k 2 --client-column from_id"
    flags += " " + advised(solve(rows, flags), "--blank-unreachable")
    assert_best(solve(rows, flags), np.where(MINUTES < 7, INF, MINUTES), 2, SITES)


@pytest.mark.parametrize("measure", ["Total_Miles", "Total_TravelTime", "Total_Toll"])
@pytest.mark.parametrize("flags", ["", "--site-column DestinationID"])
def test_arcgis_trips_go_by_neither_the_drawn_line_nor_the_trips_name(solve, measure, flags):
    header = f"ObjectID,Name,OriginID,DestinationID,DestinationRank,{measure},Shape_Length"
    ranks = MINUTES.argsort().argsort() + 1
    rows = [header.split(",")] + [
        (n, f"{ZONES[j]} - {SITES[i]}", j + 1, i + 1, ranks[j, i], MINUTES[j, i], 900 - 70 * n)
        for n, (j, i) in enumerate(PAIRS, 1)
    ]
    assert_best(solve(rows, f"-k 1 --client-column OriginID {flags}"), MINUTES, 1, [1, 2, 3])


def test_qneat_trips_go_by_their_total(solve):
    rows = [
        ["origin_id", "destination_id", "entry_cost", "network_cost", "exit_cost", "total_cost"]
    ]
    for j, i in PAIRS:
        parts = (1, MINUTES[j, i] - 1 - i, i, MINUTES[j, i])
        rows.append([ZONES[j], SITES[i], *(parts if (j, i) != (3, 1) else [""] * 4)])
    flags = "-k 1 " + advised(solve(rows, "-k 1"), "--blank-unreachable")
    if (done := solve(rows, flags)).status:
        done = solve(rows, flags + " " + advised(done, r"--client-column \S+"))
    assert_best(done, np.where(MINUTES == 24, INF, MINUTES), 1, SITES)


def test_trips_with_remarks_are_trips(solve):
    trips = [(j + 1, SITES[i], MINUTES[j, i], f"By line {3 * j + i}") for j, i in PAIRS]
    assert_best(solve([("pupil", "school", "time", "route"), *trips], "-k 1"), MINUTES, 1, SITES)


def test_a_place_reaches_itself_where_no_trip_says_so(solve):
    trips = [(TOWNS[j], TOWNS[i], KM[j, i]) for j, i in np.ndindex(KM.shape) if i != j]
    rows, flags = [("InputID", "TargetID", "Distance"), *trips], "-k 2 --client-column InputID"
    assert_best(solve(rows, flags), KM, 2, TOWNS)
    for own in (5, INF):
        expected = np.where(np.eye(7), own, KM)
        assert_best(solve(rows, f"{flags} --self-distance {own}"), expected, 2, TOWNS)


def test_a_repeated_name_keeps_the_names(solve, tmp_path):
    names = [*TOWNS[:4], "Colm", *TOWNS[5:]]
    rows = table("City,State,People,lat,lon", names, "SSSNNNN", PEOPLE, NORTH, EAST)
    ids = [*TOWNS[:2], "Colm (S)", "Dray", "Colm (N)", *TOWNS[5:]]
    assert_best(solve(rows, "-k 2 --weights People"), KM, 2, ids, PEOPLE)
    name = advised(solve(rows, "-k 2 --fixed Colm"), r"'Colm \(N\)'")
    assert solve(rows, f"-k 2 --fixed Arn {name}").json["center_ids"] == ["Arn", "Colm (N)"]
    assert solve(rows, "-k 2 --fixed 0 4").json["center_ids"] == ["Arn", "Colm (N)"]
    for keys in (ids, range(7)):
        people = write(tmp_path / "w.csv", csv_text(table("id,people", keys[::-1], PEOPLE[::-1])))
        assert_best(solve(rows, f"-k 2 --weights {people}"), KM, 2, ids, PEOPLE)


@pytest.mark.parametrize(
    "extra",
    [
        [("Fixed cost", 100, 800, 400), ("Capacity", 30, 90, 70)],
        [("Opening cost (EUR)", 100, 800, 400)],
        [("Mean", *MINUTES.mean(axis=0)), ("Max", *MINUTES.max(axis=0))],
    ],
)
def test_rows_about_the_sites_are_no_clients(solve, extra):
    done = solve(matrix(MINUTES, *extra), "-k 1" + " --kind matrix" * (extra[0][0] == "Mean"))
    assert_best(done, MINUTES, 1, SITES)
    everything = np.vstack([MINUTES, [row[1:] for row in extra]])
    assert "--skip-rows none" in done.err
    assert_best(solve(matrix(MINUTES, *extra), "-k 1 --skip-rows none"), everything, 1, SITES)


@pytest.mark.parametrize("label", ["Cost of land", "Size (m2)", "Latitude", "Max load"])
def test_a_row_that_may_be_no_client_is_asked_about(solve, label):
    rows = matrix(MINUTES, (label, 100, 800, 400))
    flags = advised(solve(rows, "-k 1 --kind matrix"), "(--skip-rows '.*'),")
    assert_best(solve(rows, f"-k 1 {flags}"), MINUTES, 1, SITES)


def test_a_total_with_no_place_is_left_out(solve):
    rows = [*table("town,lat,lon,people", TOWNS, NORTH, EAST, PEOPLE), ("Total", "", "", 55350)]
    assert_best(solve(rows, "-k 1"), KM, 1, TOWNS)
    assert_best(solve(rows, "-k 1 --weights people"), KM, 1, TOWNS, PEOPLE)
    assert "line 9" in solve([*rows[:-1], ("Holt", "", "", 5)], "-k 1").err


def test_doubtful_units_keep_their_reading_and_get_one_hint(solve):
    def hints(done):
        return [line for line in done.err.splitlines() if line.startswith("warning")]

    done = solve(table("name,X,Y", TOWNS, EAST, NORTH), "-k 2")
    assert_best(done, PLANE, 2, TOWNS)
    assert ["--metric haversine" in line for line in hints(done)] == [True]
    radians = np.radians([NORTH, EAST])
    done = solve(table("name,latitude,longitude", TOWNS, *radians), "-k 2")
    assert_best(done, great_circles(radians.T), 2, TOWNS)
    assert ["radians" in line for line in hints(done)] == [True]
    assert not hints(solve(table("name,lat,lon", TOWNS, NORTH, EAST), "-k 2"))


def test_a_formula_with_no_stored_value_is_named(solve, tmp_path):
    rows = matrix(MINUTES.tolist(), ['="Ford"', "=B2+1", "=C2+1", "=D2+1"])
    done = solve(workbook(tmp_path / "t.xlsx", rows), "-k 1")
    advised(done, "cell A6 .* recalculate, and save")


@pytest.mark.parametrize(
    "clock", [lambda m: datetime.time(0, m), lambda m: datetime.timedelta(minutes=m)]
)
def test_clock_times_count_as_numbers(solve, tmp_path, clock):
    minutes = MINUTES.tolist()
    trips = [(ZONES[j], SITES[i], clock(minutes[j][i]), 30 - minutes[j][i]) for j, i in PAIRS]
    path = workbook(tmp_path / "t.xlsx", [("client", "site", "time", "km"), *trips])
    advised(solve(path, "-k 1"), "'time', 'km' .* --distance-column")
    assert_best(solve(path, "-k 1 --distance-column time"), MINUTES, 1, SITES)


@pytest.mark.parametrize("twin", ["st. ives", "St. Ives.", "Ｓt. Ives", "St. Ives.0"])
def test_ids_that_may_be_one_client_get_a_warning(solve, twin):
    text = f"pupil,school,km,bus\nSt. Ives,a,1,x\n{twin},b,2,x\nLooe,a,3,x\nLooe,b,4,x\n"
    assert re.search(f"warning: .*'{twin}'.* differ only", solve(text, "-k 2").err)
    assert "warning" not in solve(text.replace(twin, "St. Ives"), "-k 2").err


def test_a_sheet_that_spans_empty_columns_is_refused_before_it_fills_memory(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in range(1, 4001):
        book.active.cell(row, 1, row)
        book.active.cell(row, 16384, 1)
    book.save(tmp_path / "wide.xlsx")
    monkeypatch.setattr("kclust_jax.io.formats.workbook.FREE_CELLS", 1 << 16)  # tracing is slow
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="nearly all empty"):
            kc.read_problem(tmp_path / "wide.xlsx", 1)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
