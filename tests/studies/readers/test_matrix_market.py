import gzip

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from studies.readers import ReadError, entries, read_matrix, read_system, read_vector

from .samples import (
    B_MTX,
    BANNER,
    LOWER,
    MTX,
    SPD,
    B,
    assert_dense,
    assert_sparse,
    matrices,
    written,
)

GENERAL = BANNER.replace("symmetric", "general")
ARRAY = BANNER.replace("coordinate", "array")
BOTH = MTX.replace("3 3 5", "3 3 7") + "1 2 -1.5\n2 3 0.1\n"

SAME = {
    "clean": MTX,
    "upper case": MTX.upper(),
    "lower case": MTX.lower(),
    "one percent sign": MTX[1:],
    "hermitian": MTX.replace("symmetric", "hermitian"),
    "byte-order mark": MTX.encode("utf-8-sig"),
    "utf-16": MTX.encode("utf-16"),
    "utf-16 without a mark": MTX.encode("utf-16-be"),
    "code page": MTX.replace("\n", "\n% Größe…\n").encode("cp1252"),
    "crlf": MTX.replace("\n", "\r\n"),
    "cr": MTX.replace("\n", "\r"),
    "tabs": MTX.replace(" ", "\t"),
    "no-break spaces": MTX.replace(" ", "\xa0"),
    "blank lines": "\n" + MTX.replace("\n", "\n \n"),
    "trailing comment": MTX.replace("250", "250 % stiff"),
    "no final newline": MTX.rstrip(),
    "fortran": MTX.replace("250", "0.25D+03").replace("0.1", "1d-1"),
    "plus signs": MTX.replace("1 1 4", "+1 +1 +4"),
    "real indices": MTX.replace("3 2 0.1", "3.0e+00 2.0e+00 0.1"),
    "upper triangle": MTX.replace("2 1 ", "1 2 ").replace("3 2 ", "2 3 "),
    "mixed triangles": MTX.replace("2 1 ", "1 2 "),
    "both triangles": BOTH,
    "padded triangle": MTX.replace("3 3 5", "3 3 7") + "1 2 0\n2 3 0\n",
    "a code fence": f"```\n{MTX}```\n",
    "lis, with neither b nor x": MTX.replace("3 3 5", "3 3 5 0 0"),
    "duplicates": MTX.replace("3 3 5", "3 3 6").replace("-1.5", "-1") + "2 1 -0.5\n",
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_matrix(save, form):
    assert_sparse(read_matrix(save(SAME[form])), SPD)


def test_general_storage_is_left_alone(save):
    system = read_system(save(MTX.replace("symmetric", "general")))
    assert_sparse(system.A, LOWER)
    assert system.b is None


def test_stored_zeros_keep_their_place(save):
    assert read_matrix(save(BANNER + "2 2 3\n1 1 1\n2 1 0\n2 2 1\n")).nnz == 4


def test_integers_and_no_entries(save):
    assert_sparse(read_matrix(save(BANNER.replace("real", "integer") + "1 1 1\n1 1 7")), [[7.0]])
    assert_sparse(read_matrix(save(BANNER + "2 2 0\n")), np.zeros((2, 2)))


@pytest.mark.parametrize(
    ("symmetry", "values", "expected"),
    [
        ("symmetric", "4 -1.5 0 250 0.1 3", SPD),
        ("symmetric", "4 -1.5 0 -1.5 250 0.1 0 0.1 3", SPD),
        ("symmetric", "4 -1.5 0 0 250 0.1 0 0 3", SPD),
        ("general", "4 -1.5 0 0 250 0.1 0 0 3", LOWER),
    ],
)
def test_arrays(save, symmetry, values, expected):
    text = ARRAY.replace("symmetric", symmetry) + "3 3\n" + values.replace(" ", "\n")
    assert_dense(read_matrix(save(text)), expected)


def test_vectors(save, refusal):
    assert_dense(read_vector(save(B_MTX)), B)
    assert_dense(read_vector(save(B_MTX.replace("3 1", "1 3"))), B)
    assert_dense(read_vector(save(GENERAL + "3 1 1\n2 1 5\n")), [0, 5, 0])
    assert "expected a vector" in refusal(save(MTX), read_vector)


@pytest.mark.parametrize("ending", ["", " % the careful parser"])
def test_values_are_correctly_rounded(save, ending):
    halfway = "1.00000000000000011102230246251565404236316680908203125"
    values = [halfway, halfway + "1", "2.4703282292062328e-324", "9007199254740993"]
    text = B_MTX.split("3 1")[0] + "4 1\n" + "\n".join(values) + ending
    assert_dense(read_vector(save(text)), [1, 1 + 2**-52, 5e-324, 2**53])


BAD = [
    (BANNER, "truncated"),
    (MTX.removesuffix("3 3 3\n"), "line 6: the file is truncated: it ends after 4 of 5"),
    (MTX[:-3], "line 7: expected a row, a column and a value"),
    (MTX + "1 1 1\n", "line 8: found '1 1 1' after the 5 declared"),
    (MTX.replace("250", "250 7"), "line 5: expected a row"),
    (MTX.replace("250", "250x"), "line 5: '250x' is not a number"),
    (MTX.replace("250", "2_50"), "line 5: '2_50' is not a number"),
    (MTX.replace("0.1", "0,1"), "line 6: '0,1' has a comma"),
    (MTX.replace("250", "nan"), "line 5: a value is NaN"),
    (MTX.replace("250", "-Inf"), "line 5: a value is infinite"),
    (MTX.replace("250", "1e400"), "line 5: the value '1e400' is beyond"),
    (MTX.replace("3 2 ", "4 2 "), "line 6: the row index 4 is out of range"),
    (MTX.replace("2 1 ", "2 0 "), "line 4: the column index 0 is out of range"),
    (MTX.replace("2 1 ", "2 1.5 "), "line 4: the column index '1.5' is not an integer"),
    (MTX.replace("real", "complex"), "line 1: the values are complex"),
    (MTX.replace("real", "pattern"), "line 1: this is a pattern"),
    (MTX.replace("symmetric", "skew-symmetric"), "line 1: the matrix is skew"),
    (MTX.replace("symmetric", "symetric"), "line 1: the banner has 'symetric'"),
    (MTX.replace(" symmetric", ""), "line 1: the banner is incomplete"),
    (MTX.replace("3 3 5", "3 4 5"), "line 2: the matrix is 3 × 4, not square"),
    (MTX.replace("3 3 5", "3 3"), "line 2: expected the numbers of rows, columns and entries"),
    (MTX.replace("3 3 5", "3 3 -5"), "line 2: '-5' is not a valid size"),
    (MTX.replace("3 3 5", "3 3 5 1"), "line 2: expected the numbers of rows, columns and entries"),
    (MTX.replace("3 3 5", "3 3 5 2 0"), "line 2: expected the numbers of rows, columns and"),
    (MTX.replace("3 3 5", "3 3 4 1 0"), "line 7: found '3 3 3' after the 4 declared"),
    (BANNER + "0 0 0\n", "line 2: the array is empty"),
    ("2 2 2\n1 1 1\n2 2 1\n", "line 1: expected a Matrix Market banner"),
    (BOTH.replace("1 2 -1.5", "1 2 -1.6"), "(1, 2) is -1.6 and (2, 1) is -1.5"),
    (MTX.replace("3 3 5", "3 3 6") + "1 2 -1.5\n", "both triangles"),
    (BANNER + "1 1 2\n1 1 1e308\n1 1 1e308\n", "row 1, column 1 is infinite"),
    (ARRAY + "3 3\n" + "1\n" * 7, "found 7 values, but one triangle has 6"),
    (BANNER + "20000001 20000001 1\n", "line 2: too large: 20,000,001 rows"),
    (BANNER + "9 9 200000001\n", "line 2: too large: 200,000,001 stored entries"),
    (ARRAY + "10001 10001\n", "line 2: too large: 10,001 rows in dense storage"),
    (BANNER + "20000000 20000000 200000000\n1 1 1\n", "after 1 of 200,000,000"),
    (ARRAY + "10000 10000\n1\n", "after 1 of 50,005,000"),
]


@pytest.mark.parametrize(("text", "cause"), BAD, ids=[cause for _, cause in BAD])
def test_bad_files(save, refusal, text, cause):
    assert cause in refusal(save(text, "a.mtx"))


def test_line_numbers_hold_across_blocks(save, refusal):
    text = GENERAL + "9 9 60001\n" + "1 1 0.125\n" * 60_000
    assert read_matrix(save(text + "1 1 1\n"))[0, 0] == 7501
    assert "line 60003: the row index 10" in refusal(save(text + "10 1 1\n"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_odd_lines_in_a_long_file_are_read_again(save, refusal, monkeypatch, encoding, pack):
    monkeypatch.setattr(entries, "_SEGMENT", 500)
    monkeypatch.setattr("studies.readers.text.BLOCK_CHARACTERS", 999)
    n, odd = 4000, {777: "777D0", 1500: "1500 % größer", 3999: "+3999\r\n"}
    lines = "".join(f"{k} {k} {odd.get(k, k)}\r\n" for k in range(1, n + 1))
    text = f"{GENERAL}{n} {n} {n}\r\n{lines}"
    matrix = read_matrix(save(pack(text.encode(encoding))))
    assert matrix.nnz == n
    assert matrix.diagonal().tolist() == list(range(1, n + 1))
    bad = text.replace("3210\r", "3210x\r").encode(encoding)
    assert "line 3212: '3210x' is not a number" in refusal(save(pack(bad)))


def test_a_long_file_that_is_cut_inside_its_packing(save, refusal):
    text = GENERAL + "9 9 200000\n" + "".join(f"1 1 {k}\n" for k in range(200_000))
    assert "gzip data is truncated" in refusal(save(gzip.compress(text.encode(), 1)[:-5000]))


@given(matrix=matrices)
def test_round_trip(tmp_path_factory, matrix):
    path = tmp_path_factory.getbasetemp() / "round-trip.mtx"
    path.write_bytes(written(scipy.io.mmwrite, sparse.coo_array(matrix), symmetry="general"))
    assert_sparse(read_matrix(path), matrix)
    path.write_bytes(written(scipy.io.mmwrite, matrix, symmetry="general"))
    assert_dense(read_matrix(path), matrix)


LIS_B = "1 1\n3 0.3\n2 -2.5\n"
VECTOR = "%%MatrixMarket vector coordinate real general\n"


@pytest.mark.parametrize("flags", ["1 0", "1 1", "0 1"])
def test_lis_has_b_and_x_after_the_matrix(save, flags):
    text = MTX.replace("3 3 5", f"3 3 5 {flags}") + LIS_B * (flags[0] == "1")
    path = save(text + "1 9\n2 9\n3 9\n" * (flags[2] == "1"))
    assert_sparse(read_matrix(path), SPD)
    b = read_system(path).b
    assert b is None if flags[0] == "0" else b.tolist() == B.tolist()


def test_a_bad_b_of_lis_matters_only_when_it_is_wanted(save, refusal):
    path = save(MTX.replace("3 3 5", "3 3 5 1 0") + "1 1\n")
    assert_sparse(read_matrix(path), SPD)
    assert "line 8: the file is truncated" in refusal(path, read_system)


def test_vector_banners(save, refusal):
    assert_dense(read_vector(save(VECTOR + "3\n" + LIS_B)), B)
    assert_dense(read_vector(save(VECTOR + "3 1\n2 5\n")), [0, 5, 0])
    assert_dense(read_vector(save(VECTOR.replace("coordinate", "array") + "3\n1\n-2.5\n.3")), B)
    assert "3 of 4 entries" in refusal(save(VECTOR + "4\n" + LIS_B), read_vector)
    assert "line 3: the row index 0" in refusal(save(VECTOR + "2\n0 1\n1 1\n"), read_vector)


@pytest.mark.parametrize("order", ["by rows", "by columns", "shuffled"])
def test_segments_in_any_order_need_no_slow_parser(save, monkeypatch, order):
    monkeypatch.setattr(entries, "_SEGMENT", 7)
    monkeypatch.setattr(entries, "_parse_plain", None)
    random = np.random.default_rng(0)
    positions, values = random.integers(0, 30, (600, 2)), random.integers(-99, 99, 600) / 8
    if order != "shuffled":
        positions = positions[positions[:, int(order == "by columns")].argsort()]
    expected, text = np.zeros((30, 30)), GENERAL + "30 30 600\n"
    for (i, j), value in zip(positions, values, strict=True):
        expected[i, j] += value
        text += f"{i + 1} {j + 1} {value}\r\n"
    assert_sparse(read_matrix(save(text)), expected)


@pytest.mark.parametrize(
    "lines",
    [
        "2 1.5",
        "2 1-5",
        "2 1.5 nan",
        "2 1.5\n1 1 1 1",
        "1 1 1.5.0",
        "1 1 1-2",
        "1 1 1e",
        "1 1 1e5e1",
    ],
)
def test_what_scipy_would_misread(save, refusal, lines):
    count = 2 + lines.count("\n")
    assert "line 4: " in refusal(save(f"{GENERAL}2 2 {count}\n1 1 1\n{lines}\n"))


@given(
    st.lists(st.sampled_from([*"12  \t.-+eD,%", "\n", "nan", "\n1 2 "]), max_size=6).map("".join)
)
def test_the_fast_parsers_agree_with_the_careful_one(tmp_path_factory, tail):
    path = tmp_path_factory.getbasetemp() / "odd.mtx"
    path.write_text(f"{GENERAL}2 2 3\n1 1 1\n2 1 1{tail}\n2 2 3\n")

    def outcome():
        try:
            return read_matrix(path).toarray().tolist()
        except ReadError as error:
            return str(error)

    fast = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scipy.io, "mmread", lambda *_, **__: float("refused"))
        patch.setattr(entries, "_parse_plain", lambda *_: None)
        assert outcome() == fast
