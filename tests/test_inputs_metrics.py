"""Every metric against scikit-learn, SciPy or its definition, on the samples that people bring."""

import collections
import pickle
import tracemalloc
import warnings
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise_distances

import kclust_jax as kc
import plain
from kclust_jax.io.instance import Points
from kclust_jax.problem import copies, store
from kclust_jax.problem.measure import measure_of
from kclust_jax.problem.points import PointSpace
from kclust_jax.proof.distances import ruler

pytestmark = pytest.mark.filterwarnings("ignore:Data was converted to boolean")

ALL = slice(None)
BOOLEAN = ["dice", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule"]
NUMERIC = [
    "braycurtis", "canberra", "chebyshev", "cityblock", "correlation", "cosine", "euclidean",
    "hamming", "l1", "l2", "manhattan", "matching", "minkowski", "sqeuclidean",
]  # fmt: skip


def counts(rows, columns, share, seed=0):
    """Small counts, with common and rare columns, and no empty row."""
    random = np.random.default_rng(seed)
    chances = np.minimum(share * 3 / np.sqrt(np.arange(1, columns + 1)), 0.7)
    table = random.integers(1, 4, (rows, columns)) * (random.random((rows, columns)) < chances)
    table[np.arange(rows), random.integers(columns, size=rows)] = 1
    return table


def check_fit(model, lengths):
    """The model's results are the optimum of `lengths`, which has a row per sample."""
    k, medoids = len(model.medoid_indices_), model.medoid_indices_
    paid = lengths[np.arange(len(lengths)), medoids[model.labels_]]
    np.testing.assert_allclose(paid, lengths[:, medoids].min(axis=1), atol=1e-7)
    assert model.inertia_ == pytest.approx(paid.sum(), abs=1e-6)
    assert model.lower_bound_ <= plain.optimum(lengths, k) + 1e-6
    assert model.inertia_ == pytest.approx(plain.optimum(lengths, k), rel=2e-4, abs=1e-6)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("metric", [*BOOLEAN, *NUMERIC])
def test_each_name_gives_scikit_learns_distances(metric, container):
    table, queries = np.split(counts(18, 90, 0.15), [14])
    table[[5, 9]] = table[2]
    model = kc.KMedoids(2, metric, random_state=0).fit(container(table))
    check_fit(model, pairwise_distances(table, metric=metric))
    np.testing.assert_array_equal(model.cluster_centers_, table[model.medoid_indices_])
    expected = pairwise_distances(queries, model.cluster_centers_, metric=metric)
    for form in (np.asarray, sparse.coo_array):
        np.testing.assert_allclose(model.transform(form(queries)), expected, atol=1e-12)


SAMPLES = np.random.default_rng(1).normal(size=(16, 3)) @ [[1, 5, 0], [0, 30, 1], [0, 0, 0.1]]
TRAIN, QUERIES = SAMPLES[:12], SAMPLES[12:]


@pytest.mark.parametrize(
    ("metric", "params", "learned"),
    [
        ("seuclidean", {}, {"V": TRAIN.var(axis=0, ddof=1)}),
        ("mahalanobis", {}, {"VI": np.linalg.inv(np.cov(TRAIN.T))}),
        ("seuclidean", {"V": [1, 900, 0.1]}, {}),
        ("mahalanobis", {"VI": [[2, 0.1, 0], [0.1, 0.01, 0], [0, 0, 0]]}, {}),
        *[("minkowski", {"p": p}, {}) for p in (1, 3, np.inf)],
        ("minkowski", {"p": 1, "w": [5, 0, 1]}, {}),
        ("euclidean", {"squared": True}, {}),
        ("canberra", {"w": [1, 2, 0]}, {}),
        (lambda a, b, axis: abs(a[axis] - b[axis]), {"axis": 2}, {}),
    ],
)
def test_parameters_are_given_or_learned_from_the_training_data(metric, params, learned):
    model = kc.KMedoids(3, metric, metric_params=params, random_state=0).fit(TRAIN)
    check_fit(model, pairwise_distances(TRAIN, metric=metric, **params))
    expected = pairwise_distances(
        QUERIES, model.cluster_centers_, metric=metric, **params, **learned
    )
    np.testing.assert_allclose(model.transform(QUERIES), expected, rtol=1e-9)


@pytest.mark.parametrize("metric", ["seuclidean", "mahalanobis"])
def test_constant_columns_and_units_play_no_part(metric):
    odd = np.column_stack([TRAIN * [1e9, 1, 1e-9], np.full(len(TRAIN), 0.1)])
    problem = kc.Problem.from_points(odd, 3, metric=metric)
    np.testing.assert_allclose(problem.costs(), pairwise_distances(TRAIN, metric=metric), atol=1e-9)
    kc.verify(problem, kc.solve(problem))


def test_nan_euclidean():
    table = SAMPLES.copy()
    table[np.arange(0, 16, 2), np.arange(8) % 3] = np.nan
    model = kc.KMedoids(3, "nan_euclidean", random_state=0).fit(table)
    lengths = pairwise_distances(table, metric="nan_euclidean")
    check_fit(model, lengths)
    np.testing.assert_allclose(model.transform(table), lengths[:, model.medoid_indices_], atol=1e-6)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_empty_documents_under_cosine(container):
    table = counts(13, 90, 0.15).astype(float)
    full = kc.KMedoids(3, "cosine", random_state=0).fit(container(table))
    table[[0, 4, 7]] = 0
    for k in (3, 12):
        model = kc.KMedoids(k, "cosine", random_state=0).fit(container(table))
        check_fit(model, pairwise_distances(table, metric="cosine"))
    for fitted in (full, model):
        expected = pairwise_distances(table, fitted.cluster_centers_, metric="cosine")
        np.testing.assert_allclose(fitted.transform(container(table)), expected, atol=1e-12)
        assert fitted.predict(container(table[:1])) == [0]


@pytest.mark.parametrize(
    "metric", [*BOOLEAN, "hamming", "braycurtis", "cosine", "l1", "l2", "sqeuclidean", "chebyshev"]
)
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_the_verifier_measures_alike_also_on_empty_rows(metric, container):
    table = (
        counts(12, 90, 0.1) * np.resize([1, -0.5], 90)
        if metric != "dice"
        else counts(12, 90, 0.1) > 0
    )
    table[[1, 3, 11]] = 0
    for sites in (None, container(table[:5])):
        space = PointSpace(container(table), sites, metric)
        points = Points(
            space.points, None if sites is None else space.facility_points, space.metric.name
        )
        found, expected = (
            space.distances(ALL, np.arange(5)),
            ruler(points, 12).measure(np.arange(5)),
        )
        np.testing.assert_allclose(found, expected.T, atol=1e-15, equal_nan=False)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "jaccard", "cityblock"])
def test_sparse_products_match_dense_distances(metric):
    table = counts(300, 2000, 0.2) * 1.0
    table[1], table[2] = table[0], table[0] + 1e-7 * (np.arange(2000) == 1500)
    expected = cdist(table, table[:40], metric)
    for sites in (table[:40], sparse.csc_matrix(table[:40])):
        problem = kc.Problem.from_points(
            sparse.csr_array(table), 3, metric=metric, facilities=sites
        )
        assert sparse.issparse(problem.space.clients)
        np.testing.assert_allclose(problem.costs(), expected, rtol=1e-10, atol=1e-15)
        assert problem.space.diameter == 0 or problem.space.diameter >= expected.max()


def test_repeated_and_stored_zero_entries_are_read_but_left_untouched():
    parts = np.array([1.0, 2, 0, 3]), np.array([99, 99, 5, 99]), np.array([0, 2, 4])
    table = sparse.csr_array(tuple(part.copy() for part in parts), shape=(2, 100))
    assert not kc.Problem.from_points(table, 1, metric="jaccard").costs().any()
    assert not kc.Problem.from_points(table, 1).costs().any()
    assert table.data.tolist() == parts[0].tolist()


@pytest.mark.parametrize("metric", ["cosine", "euclidean", "jaccard", "manhattan"])
def test_sparse_features_stay_sparse(metric):
    narrow = sparse.csr_array(counts(200, 100, 0.1))
    table = sparse.csr_array((narrow.data, narrow.indices * 2000, narrow.indptr), (200, 200_000))
    tracemalloc.start()
    try:
        model = kc.KMedoids(3, metric, random_state=0).fit(table)
        labels = model.predict(table)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 200 * 200_000 / 4
    lengths = pairwise_distances(narrow.toarray(), metric=metric)[:, model.medoid_indices_]
    assert model.inertia_ == pytest.approx(lengths[np.arange(200), labels].sum())


def edits(a, b):
    row = list(range(len(b) + 1))
    for i, left in enumerate(a, 1):
        above, row = row, [i]
        for j, right in enumerate(b):
            row.append(min(above[j] + (left != right), above[j + 1] + 1, row[j] + 1))
    return row[-1]


WORDS = ["cat", "cart", "card", "dog", "dig", "dug", "doge", "elephant", "elegant", "cat"]
BITS = np.random.default_rng(2).integers(0, 256, (10, 4), dtype=np.uint8)
MIXED = [(word, len(word) * 1.5, word < "d") for word in WORDS]


def mixed(a, b):
    return edits(a[0], b[0]) + abs(a[1] - b[1]) + (a[2] ^ b[2])


GIVEN = {
    "text": (WORDS, lambda a, b: edits(a.upper(), b.upper())),
    "array of text": (np.array(WORDS), edits),
    "series": (pd.Series(WORDS, index=range(10, 0, -1)), edits),
    "sets": ([set(word) for word in WORDS], lambda a, b: len(a ^ b)),
    "dicts": ([{"w": word} for word in WORDS], lambda a, b: edits(a["w"], b["w"])),
    "ragged lists": ([list(word.encode()) for word in WORDS], lambda a, b: len(set(a + b)) - 2),
    "ragged arrays": ([np.arange(len(word)) for word in WORDS], lambda a, b: abs(a.size - b.size)),
    "lists of series": ([pd.Series(row) for row in SAMPLES], lambda a, b: (a - b).abs().sum()),
    "booleans": (BITS > 128, lambda a, b: (a & ~b).sum()),
    "bytes": (BITS, lambda a, b: np.bitwise_count(a ^ b).sum()),
    "pixels": (BITS, lambda a, b: np.abs(a - b).sum()),
    "lists of numbers": (SAMPLES.tolist(), lambda a, b: np.abs(a - b).sum()),
    "gaps": (np.where(BITS > 200, np.nan, BITS), lambda a, b: np.nansum(np.abs(a - b))),
    "three axes": (SAMPLES.reshape(8, 2, 3), lambda a, b: np.abs(a[1] - b[1]).sum()),
    "tuples": (MIXED, mixed),
    "frame": (pd.DataFrame(MIXED, columns=["word", "size", "early"]), mixed),
}


@pytest.mark.parametrize("kind", GIVEN)
def test_a_function_gets_the_samples_as_they_were_given(kind):
    samples, metric = GIVEN[kind]
    rows = {"frame": MIXED, "lists of numbers": SAMPLES, "pixels": BITS.astype(float)}
    items = rows.get(kind, list(samples))
    lengths = np.array([[metric(a, b) for b in items] for a in items], dtype=float)
    model = kc.KMedoids(3, metric, random_state=0).fit(samples)
    check_fit(model, lengths)
    np.testing.assert_allclose(model.transform(samples[:1]), lengths[:1, model.medoid_indices_])
    np.testing.assert_allclose(kc.Problem.from_points(samples, 3, metric=metric).costs(), lengths)


def test_a_new_series_may_differ_in_length_from_all_training_series():
    series = [np.full(4, level) for level in (0.0, 1, 2, 10, 11, 12)]
    model = kc.KMedoids(2, lambda a, b: abs(a.mean() - b.mean())).fit(series)
    assert model.transform([np.full(7, 3.0)]).tolist() == [[2, 8]]
    assert model.predict([np.zeros(2), np.full(9, 12)]).tolist() == [0, 1]


def test_a_function_is_called_once_per_ordered_pair():
    calls = collections.Counter()

    def metric(a, b):
        calls[a, b] += 1
        return abs(a - b) ** 0.7 * (1 + (a < b))

    samples = np.random.default_rng(3).random(120)
    kc.KMedoids(7, metric, random_state=0).fit(samples)
    assert set(calls.values()) == {1}
    calls.clear()
    problem = kc.Problem.from_points(samples, 7, metric=metric)
    kc.verify(problem, kc.sweep(problem, [5, 7])[1])
    assert set(calls.values()) == {1}


SELECTIONS = st.lists(st.integers(-12, 11), max_size=14).map(lambda some: np.array(some, int))
SELECTIONS |= st.slices(12)


@given(st.lists(st.tuples(SELECTIONS, SELECTIONS), max_size=6), st.booleans())
def test_a_store_computes_just_what_is_asked_for_and_unknown(requests, symmetric):
    whole = np.random.default_rng(4).random((12, 12))
    whole += whole.T * symmetric
    kept, asked, computed = store.Store((12, 12), symmetric), *np.zeros((2, 12, 12), int)

    def compute(rows, columns):
        computed[np.ix_(rows, columns)] += 1
        return whole[np.ix_(rows, columns)]

    for rows, columns in requests:
        before, mirrored = computed.copy(), (asked.T > 0) & symmetric
        block = kept.block(rows, columns, compute)
        assert (computed == before)[mirrored].all()
        np.testing.assert_array_equal(block, whole[rows][:, columns])
        block[:] = -1
        asked[np.ix_(np.arange(12)[rows], np.arange(12)[columns])] = 1
    assert (computed <= asked).all()


def test_a_pickled_problem_leaves_its_store_behind():
    problem = kc.Problem.from_points(np.tile(SAMPLES, (9, 1)), 3, metric="canberra")
    size, costs = len(pickle.dumps(problem)), problem.costs()
    assert len(pickle.dumps(problem)) < size + 200
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(problem)).costs(), costs)


def test_beyond_the_budget_distances_are_computed_again(monkeypatch):
    monkeypatch.setattr(store, "STORE_BYTES", 500)
    calls = []
    problem = kc.Problem.from_points(WORDS, 3, metric=lambda a, b: calls.append(a) or edits(a, b))
    np.testing.assert_array_equal(problem.costs(), problem.costs())
    assert len(calls) == 200


@given(st.data(), st.sampled_from(["?", "u1", "i1", ">i4", "f2", "f4", ">f8", "f8"]))
def test_rows_sort_and_merge_as_in_numpy(data, dtype):
    values = st.sampled_from([-100, -1.5, -0.0, 0, 1, 100][3 * (dtype == "u1") :])
    table = data.draw(arrays.arrays(float, (12, 3), elements=values)).astype(dtype)
    _, first, group = np.unique(table + 0.0, axis=0, return_index=True, return_inverse=True)
    order, new = copies.sorted_rows(table)
    np.testing.assert_array_equal(order[new], first)
    np.testing.assert_array_equal(copies.find_rows(table, table), first[group.ravel()])
    spare = [row for row in range(12) if (group[:row] == group[row]).sum() >= 2]
    for form in (table, sparse.csr_array(table.astype(float))):
        assert sorted(copies.spare_copies(form, 2)) == spare


PEOPLE = pd.DataFrame(
    {
        "age": pd.array([20, 30, None, 60, 45, 22], dtype="Int64"),
        "town": ["Ash", "Ash", "Elm", None, "Oak", "Elm"],
        "size": pd.Categorical(["S", "L", "M", "L", None, "S"], ["S", "M", "L", "XL"], True),
        "member": [True, False, True, None, False, True],
        "joined": pd.to_datetime([f"2020-01-{day:02}" for day in (1, 3, 5, 11, 2)] + [None]),
        "fee": [Decimal(5)] * 6,
        "zone": pd.Categorical([1, 2, 9, 9, 1, 2]),
    }
)
TERMS = {
    "age": lambda a, b: abs(a - b) / 40,
    "size": lambda a, b: abs("SML".index(a) - "SML".index(b)) / 2,
    "joined": lambda a, b: abs((a - b).days) / 10,
}


def gower(first, second, terms=TERMS, weights=(1,) * 7):
    def between(a, b):
        parts = [
            (terms.get(name, lambda x, y: x != y)(a[name], b[name]), weight)
            for name, weight in zip(PEOPLE, weights, strict=True)
            if not (pd.isna(a[name]) or pd.isna(b[name]))
        ]
        return sum(term * weight for term, weight in parts) / sum(weight for _, weight in parts)

    rows = [frame.to_dict("records") for frame in (first, second)]
    return np.array([[between(a, b) for b in rows[1]] for a in rows[0]])


def test_gower_on_a_frame():
    problem = kc.Problem.from_points(
        PEOPLE[:4], 2, metric="gower", facilities=PEOPLE[PEOPLE.columns[::-1]][2:]
    )
    np.testing.assert_allclose(problem.costs(), gower(PEOPLE[:4], PEOPLE[2:]), atol=1e-15)
    model = pickle.loads(pickle.dumps(kc.KMedoids(2, "gower", random_state=0).fit(PEOPLE)))
    check_fit(model, gower(PEOPLE, PEOPLE))
    pd.testing.assert_frame_equal(model.cluster_centers_, PEOPLE.iloc[model.medoid_indices_])
    new = PEOPLE[:2].assign(age=[100, None], town=["Fir", "Ash"], joined=None)
    np.testing.assert_allclose(model.transform(new), gower(new, model.cluster_centers_))
    with pytest.raises(ValueError, match="column 'age' of X must hold numbers"):
        model.predict(new.assign(age="old"))
    with pytest.raises(ValueError, match="column 'size' of X must hold the ranks S, M"):
        model.predict(new.assign(size="huge"))


@pytest.mark.parametrize("categorical", [["age"], [0], [True] + [False] * 6])
def test_gower_takes_weights_and_a_list_of_categorical_columns(categorical):
    params = {"categorical": categorical, "weights": [3, 1, 1, 0, 1, 2, 1]}
    model = kc.KMedoids(2, "gower", metric_params=params, random_state=0).fit(PEOPLE)
    terms = {name: TERMS[name] for name in ("size", "joined")}
    check_fit(model, gower(PEOPLE, PEOPLE, terms, params["weights"]))


@pytest.mark.parametrize("dtype", [object, "date32[pyarrow]"])
def test_gower_measures_between_pythons_dates(dtype):
    days = pd.Series([date(2020, 1, day) for day in (1, 3, 11)], dtype=dtype)
    problem = kc.Problem.from_points(days.to_frame(), 1, metric="gower")
    np.testing.assert_allclose(problem.costs()[0], [0, 0.2, 1])


def test_gower_warns_of_numbers_that_became_text():
    frame = pd.DataFrame({"age": ["20", "31", "?", "45", "60"], "plan": list("aabba")})
    with pytest.warns(UserWarning, match=r"'age' holds numbers and '\?' as text"):
        kc.KMedoids(2, "gower").fit(frame)
    with pytest.warns(UserWarning, match="column 0 holds numbers as text"):
        kc.KMedoids(2, "gower").fit(np.array([[1, "a"], [2.5, "b"], [7, "a"]]))
    with warnings.catch_warnings(action="error"):
        kc.KMedoids(2, "gower").fit(frame.astype("category"))
        kc.KMedoids(2, "gower", metric_params={"categorical": ["age"]}).fit(frame)


def test_gower_on_lists_and_in_the_verifier():
    rows = [[1, "a"], [3, None], [None, "b"], [None, None], [5, "a"]]
    expected = [[0, 0.5, 1, 1, 0.5], [0.5, 0, 1, 1, 0.5], [1, 1, 0, 1, 1], [1, 1, 1, 0, 1]]
    coded = np.array([[1, 7], [3, np.nan], [np.nan, 2], [np.nan, np.nan], [5, 7]])
    for space in (
        PointSpace(rows, None, "gower"),
        PointSpace(coded, None, measure_of("gower", {"categorical": [1]}, coded)),
    ):
        with pytest.warns(UserWarning, match="no column in which both hold a value"):
            np.testing.assert_allclose(space.distances(slice(4), ALL), expected)
    measure = ruler(Points(coded, None, "gower", categorical=(False, True)), 5).measure
    np.testing.assert_allclose(measure(np.arange(4)), expected)


@pytest.mark.parametrize(
    ("metric", "params", "samples", "message"),
    [
        ("cosine", {"p": 3}, TRAIN, "cosine cannot take metric_params {'p': 3}"),
        ("minkowski", {"w": [1]}, TRAIN, "minkowski cannot take"),
        ("minkowski", {"p": -1}, TRAIN, "p is -1"),
        ("minkowski", [3], TRAIN, "metric_params must be a dict"),
        ("seuclidean", {"V": [1, 0, 1]}, TRAIN, "V has 0 at row 1"),
        ("seuclidean", {"VI": 1}, TRAIN, "is 'VI'; choose from 'V'"),
        ("mahalanobis", {"VI": np.eye(2)}, TRAIN, r"expected \(3, 3\)"),
        ("mahalanobis", {"VI": np.diag([1, 1, -1])}, TRAIN, "positive semidefinite"),
        ("gower", {"categorical": ["twon"]}, PEOPLE, "names 'twon'; the columns are age"),
        ("gower", {"weights": [1]}, PEOPLE, "expected 7 finite numbers"),
        ("gower", {"weights": [0] * 7}, PEOPLE, "not all 0"),
        ("gower", {}, [[1, "a"], [np.inf, "b"]], "inf at row 1, column 0"),
        ("gower", {}, WORDS, r"shape \(10,\); expected \(count, dimension\)"),
        ("nan_euclidean", {}, [[1, np.nan], [np.nan, 1]], "the metric gives nan"),
        (lambda a, b: a - b, {}, TRAIN, "must return one number"),
        (lambda a, b: None, {}, WORDS, r"the metric gives nan between \w+ and"),
        (edits, {}, "cat", "a list of samples, not str"),
        (edits, {}, [], "X is empty"),
    ],
)
def test_the_message_names_the_fault(metric, params, samples, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kc.KMedoids(1, metric, metric_params=params).fit(samples)


def test_a_bad_sparse_entry_is_named():
    table = sparse.csr_array(([1, np.nan], ([0, 2], [3, 70])), shape=(4, 100))
    with pytest.raises(ValueError, match="points has nan at row 2, column 70"):
        kc.Problem.from_points(table, 1)
