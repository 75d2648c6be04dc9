"""Limits from a planner's files, the table of centers, maps, and tables of categories."""

import itertools
import json
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import pytest
from scipy.spatial.distance import cdist

import kclust_jax as kc
from file_helpers import assert_best, csv_text, great_circles, kclust, write

ZONES, SITES = ["Quay", "Heath", "Moor", "Vale", "Fen"], ["Site K", "Site L", "Site M"]
HOMES = np.array([[0, 0], [1, 3], [2, 1], [9, 2], [4, 7]])
LOTS = np.array([[1, 1], [8, 3], [4, 5]])
WAYS = cdist(HOMES, LOTS, "cityblock")
PEOPLE, DEMANDS = np.array([5, 2, 4, 1, 3]), np.array([30, 20, 25, 10, 15])
CAPACITIES, FEES = np.array([55, 45, 60]), np.array([12, 30, 9])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    def save(name, header, *columns, more=()):
        rows = [header.split(","), *zip(*columns, strict=True), *more]
        write(tmp_path / f"{name}.csv", csv_text(rows))

    monkeypatch.chdir(tmp_path)
    sites = ",".join(SITES)
    save("matrix", f"zone,{sites}", ZONES, *WAYS.T)
    rows = [("Room", *CAPACITIES, "", ""), ("Rent", *FEES, "", "")]
    save("sheet", f"zone,{sites},people,need", ZONES, *WAYS.T, PEOPLE, DEMANDS, more=rows)
    save("homes", "zone,x,y,people,need", ZONES, *HOMES.T, PEOPLE, DEMANDS)
    save("lots", "site,x,y,room,rent", SITES, *LOTS.T, CAPACITIES, FEES)
    save("sites", "site,fixed cost,capacity", SITES[::-1], FEES[::-1], CAPACITIES[::-1])
    save("zones", "zone,demand,population", ZONES[::-1], DEMANDS[::-1], PEOPLE[::-1])
    j, i = np.indices(WAYS.shape).reshape(2, -1)
    ends = np.array(ZONES)[j], np.array(SITES)[i], WAYS[j, i]
    amounts = PEOPLE[j], DEMANDS[j], CAPACITIES[i], FEES[i]
    save("trips", "zone,site,km,people,need,room,rent", *ends, *amounts)
    save("edges", "source,target,length", *ends)


def least_cost(k=None, weights=1, demands=1, capacities=np.inf, fees=0, reach=np.inf):
    """The optimum over every assignment, and every set of sites that holds it."""
    costs, fees = [], np.broadcast_to(fees, 3)
    for chosen in itertools.product(range(3), repeat=5):
        ways, loads = WAYS[range(5), chosen], np.bincount(chosen, np.broadcast_to(demands, 5), 3)
        for size in [k] if k else [1, 2, 3]:
            for centers in itertools.combinations(range(3), size):
                if set(chosen) <= set(centers) and ways.max() <= reach and all(loads <= capacities):
                    costs.append((weights * ways).sum() + fees[list(centers)].sum())
    return min(costs)


COLUMNS = "--weights people --demands need --capacities room --opening-costs rent"
FILES = "--weights zones.csv --demands zones.csv --capacities sites.csv --opening-costs sites.csv"


@pytest.mark.parametrize(
    "flags",
    [
        f"sheet.csv {COLUMNS}",
        f"trips.csv {COLUMNS}",
        f"homes.csv --metric manhattan --facilities lots.csv {COLUMNS}",
        f"matrix.csv {FILES}",
        f"edges.csv --facilities sites.csv {FILES}",
    ],
)
def test_limits_come_from_columns_or_files_and_the_solver_chooses_k(flags):
    answer = kclust("solve", *flags.split(), "--save", "r.json", "--json").json
    assert answer["cost"] == pytest.approx(least_cost(None, PEOPLE, DEMANDS, CAPACITIES, FEES))
    assert all(site["load"] <= site["capacity"] for site in answer["sites"])
    found = kclust("verify", flags.split()[0], "r.json", "--json").json
    assert (found["cost"], found["any_k"]) == (pytest.approx(answer["cost"]), True)


@pytest.mark.parametrize(
    ("flags", "limits"),
    [
        ("--opening-costs 7", {"fees": 7}),
        ("--opening-costs sites.csv -k 3", {"fees": FEES, "k": 3}),
        ("--capacities 2 -k 3", {"capacities": 2, "k": 3}),
        ("--capacities 8 --demands 4 -k 3", {"capacities": 2, "k": 3}),
        ("--opening-costs 20 --max-distance 6", {"fees": 20, "reach": 6}),
    ],
)
def test_a_number_holds_for_all(flags, limits):
    answer = kclust("solve", "matrix.csv", *flags.split(), "--json").json
    assert answer["cost"] == pytest.approx(least_cost(**limits))


@pytest.mark.parametrize("bulk_bytes", [0, 1 << 20])
@pytest.mark.parametrize("name", ["sheet.csv", "trips.csv"])
def test_a_code_for_no_way_leaves_the_limits_alone(monkeypatch, name, bulk_bytes):
    monkeypatch.setattr("kclust_jax.io.formats.delimited.BULK_BYTES", bulk_bytes)
    columns = {"weights": "people", "demands": "need", "capacities": "room"}
    problem = kc.read_problem(name, 2, **columns, opening_costs="rent", unreachable=[5, 30, 55])
    assert (problem.costs() == np.where(WAYS == 5, np.inf, PEOPLE[:, None] * WAYS)).all()
    limits = problem.demands, problem.capacities, problem.opening_costs
    assert all(map(np.array_equal, limits, (DEMANDS, CAPACITIES, FEES)))


def test_each_center_is_shown_with_its_load_and_distances():
    done = kclust("solve", "sheet.csv", *COLUMNS.split(), "-k", 2, "--output", "plan.csv")
    plan = np.genfromtxt("plan.csv", str, delimiter=",", skip_header=1)
    names, *rows = done.out.split("\n\n")[1].splitlines()
    assert " ".join(names.split()) == (
        "center clients load capacity opening cost mean distance largest distance"
    )
    assert len(rows) == 2
    for row in rows:
        site, served = SITES.index(row[:6]), plan[:, 1] == row[:6]
        ways = WAYS[served, site]
        mean = np.average(ways, weights=PEOPLE[served])
        expected = [served.sum(), DEMANDS[served].sum(), CAPACITIES[site], FEES[site], mean]
        assert [*map(float, row[6:].split())] == pytest.approx([*expected, ways.max()], rel=1e-5)


def test_a_moved_file_of_limits_is_found_by_its_flag_and_a_changed_one_is_rejected():
    kclust("solve", "matrix.csv", "--opening-costs", "sites.csv", "--save", "r.json")
    moved = Path("sites.csv").rename("moved.csv")
    verify = ("verify", "matrix.csv", "r.json", "--opening-costs", moved)
    assert (kclust(*verify[:3]).status, kclust(*verify).status) == (2, 0)
    write(moved, moved.read_text().replace("30", "31"))
    assert kclust(*verify).status == 1


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve matrix.csv --capacities 9", "-k N"),
        ("solve matrix.csv -k 2 --capacities 2", "total demand is 5"),
        ("solve matrix.csv -k 2 --capacities -2", "capacities is -2"),
        ("solve matrix.csv -k 2 --max-distance 1", "within max_distance = 1 of clients Quay"),
        ("solve matrix.csv -k 2 --demands zones.csv", "--capacities"),
        ("solve matrix.csv -k 2 --capacities beds", "neither a file nor"),
        ("solve matrix.csv -k 2 --capacities zones.csv", "ids of the sites"),
        ("solve matrix.csv --opening-costs some.csv", "call it 'opening cost'"),
        ("solve matrix.csv -k 2 --capacities some.csv", "no capacity for the sites 'Site M'"),
        ("solve matrix.csv --opening-costs dear.csv", "'rent' has '$5'"),
        ("solve edges.csv -k 2 --capacities length", "belong to nodes"),
        ("solve matrix.csv -k 2 --output plan.geojson", "name a .csv file"),
        ("estimate matrix.csv -k 2 --capacities 9", "cannot honor --capacities"),
    ],
)
def test_an_impossible_request_is_refused_with_its_cause(command, message):
    write(Path("some.csv"), "site,capacity\nSite K,4\nSite L,4\n")
    write(Path("dear.csv"), "site,rank,rent\nSite K,1,$5\nSite L,2,$6\nSite M,3,$7\n")
    done = kclust(*command.split())
    assert (done.status, done.out) == (2, "")
    assert message in done.err.splitlines()[-1]


@pytest.mark.parametrize("projected", [False, True])
def test_the_map_has_centers_and_clients_in_longitude_and_latitude(projected):
    degrees = HOMES / 10 + [14.5, 48.25]
    ways = great_circles(degrees[:, ::-1])
    rows = [("name", "lat", "lon"), *zip(ZONES, *degrees.T[::-1], strict=True)]
    if projected:
        east, north = pyproj.Transformer.from_crs(4326, 32633, always_xy=True).transform(*degrees.T)
        shapes = [f"SRID=32633;POINT ({x} {y})" for x, y in zip(east, north, strict=True)]
        rows = [("name", "shape"), *zip(ZONES, shapes, strict=True)]
        ways = cdist(*[np.column_stack([east, north])] * 2)
    write(Path("towns.csv"), csv_text(rows))
    done = kclust("solve", "towns.csv", "-k", 2, "--output", "plan.geojson", "--json")
    assert_best(done, ways, 2, ZONES)
    features = json.loads(Path("plan.geojson").read_text())["features"]
    centers, clients = ([f["properties"] for f in part] for part in (features[:2], features[2:]))
    assert [center["center"] for center in centers] == done.json["center_ids"]
    assert sum(center["clients"] for center in centers) == len(clients) == 5
    for feature in features:
        about = feature["properties"]
        own = ZONES.index(about[about["role"]])
        assert feature["geometry"]["coordinates"] == pytest.approx(degrees[own], abs=1e-7)
        assert about.get("distance", 0) == pytest.approx(ways[own, ZONES.index(about["center"])])
    assert len(pyogrio.raw.read("plan.geojson")[2]) == 7  # GDAL, and so QGIS, opens it


PETS = [
    ("Abe", "cat", "short", 3, 4.5),
    ("Bea", "cat", "long", 12, "NA"),
    ("Cy", "dog", "short", 5, 21),
    ("Dot", "dog", "", 6, 30.5),
    ("Eli", "hare", "long", 1, 2),
    ("Flo", "dog", "long", "", 18),
]


def gower(rows):
    """The definition: the mean difference over the columns that both rows have."""
    spans = [np.ptp([v for v in c if not isinstance(v, str)] or 0) for c in zip(*rows, strict=True)]

    def between(one, other):
        both = [p for p in zip(one, other, spans, strict=True) if not {"", "NA"} & {*p[:2]}]
        return np.mean([abs(a - b) / span if span else a != b for a, b, span in both])

    return [[between(one, other) for other in rows] for one in rows]


def test_gower_compares_categories_and_numbers_with_gaps():
    write(Path("pets.csv"), csv_text([("name", "kind", "coat", "age", "kg"), *PETS]))
    flags = ("solve", "pets.csv", "-k", 2, "--json")
    done = kclust(*flags, "--metric", "gower", "--save", "r.json", "--plot", "pets.png")
    assert_best(done, gower([row[1:] for row in PETS]), 2, [row[0] for row in PETS])
    assert kclust("verify", "pets.csv", "r.json").status == 0
    assert "--metric gower" in kclust(*flags, "--kind", "points").err


def test_the_names_above_categories_are_no_row_of_data():
    rows, flags = [row[1:3] for row in PETS], ("-k", 2, "--metric", "gower", "--json")
    many = write(Path("many.csv"), csv_text([("kind", "coat"), *rows * 3]))
    assert_best(kclust("solve", many, *flags), gower(rows * 3), 2, range(18))
    few = write(Path("few.csv"), csv_text([("kind", "coat"), *rows]))
    assert "--header 1" in kclust("solve", few, *flags).err
    assert_best(kclust("solve", few, *flags, "--header", 1), gower(rows), 2, range(6))
    bare = write(Path("bare.csv"), csv_text(rows))
    assert_best(kclust("solve", bare, *flags), gower(rows), 2, range(6))


@pytest.mark.parametrize(
    ("row", "message"),
    [(("Gus", "Dog", "long", 2, 9), "categories 'Dog', 'dog'"), (("", "", "", "-", "-"), "line 8")],
)
def test_doubtful_rows_of_categories_are_pointed_out(row, message):
    write(Path("pets.csv"), csv_text([("name", "kind", "coat", "age", "kg"), *PETS, row]))
    assert message in kclust("solve", "pets.csv", "-k", 1, "--metric", "gower").err
