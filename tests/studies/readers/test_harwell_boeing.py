import pytest
import scipy.io
from hypothesis import given
from scipy import sparse

from studies.readers import read_matrix, read_system

from .samples import LOWER, SPD, B, assert_dense, assert_sparse, matrices

HEAD = """\
A small matrix                                                          SMALL
             4             1             1             2             0
RSA                        3             3             5             0
(16I5)          (16I5)          (3E12.4)
    1    3    5    6
    1    2    2    3    3
"""
HB = HEAD + "  0.4000E+01 -0.1500E+01  0.2500E+03\n  0.1000E+00  0.3000E+01\n"
TOUCHING = (
    HEAD.replace("16I5", "80I1").replace("3E12.4", "1P,3D10.4").split("    1    3")[0]
    + "1356\n12233\n4.0000D+00-1.500D+002.5000D+02\n1.0000D-013.0000D+00\n"
)


def with_rhs(header, data):
    text = HB.replace("2             0", "2             2")
    return text.replace("(3E12.4)\n", f"(3E12.4)            (4F5.1)\n{header}\n") + data


SAME = {
    "clean": HB,
    "rutherford-boeing": HB.replace("2             0", "2").lower(),
    "upper triangle": HB.replace("3    5    6", "2    4    6").replace(
        "2    2    3    3", "1    2    2    3"
    ),
    "touching fields": TOUCHING,
    "blank for plus": HB.replace("E+", "E "),
    "blank title": "\n" + HB.split("\n", 1)[1],
    "windows": HB.replace("\n", "\r\n").encode("utf-16"),
    "collapsed blanks": "\n\n".join("\t".join(line.split()) for line in HB.split("\n")),
    "scale factor": HEAD.replace("3E12.4", "1P5F7.1") + "   40.0  -15.0 2500.0    1.0   30.0",
    "skips": TOUCHING.replace("(80I1)", "(2X,80I1)").replace("\n1", "\n  1"),
    "carriage control": HB.replace("16I5", "1H ,T2,16I5").replace("3E12.4", "' ',3E12.4"),
    "a group": TOUCHING.replace("1P,3D10.4", "3(1P,D10.4)"),
    "nested groups": TOUCHING.replace("80I1", "2(I1,2(2I1))"),
    "a scale factor in a group": HEAD.replace("3E12.4", "5(1X,1PF6.1)")
    + "   40.0  -15.0 2500.0    1.0   30.0",
    "unequal fields": HEAD.replace("3E12.4", "F3.1,F4.1,F5.1,2F3.1") + "4.0-1.5250.00.13.0",
    "other descriptors": HB.replace("16I5", "BN,16I5.1").replace("3E12.4", "SP,*(TR1,EN11.4E2,:)"),
    "right-hand side": with_rhs("F  1  0", "  1.0 -2.5  0.3\n"),
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_matrix(save, form):
    assert_sparse(read_matrix(save(SAME[form])), SPD)


def test_unsymmetric(save):
    system = read_system(save(HB.replace("RSA", "RUA")))
    assert_sparse(system.A, LOWER)
    assert system.b is None


def test_integers(save):
    text = HEAD.replace("RSA", "isa").replace("3E12.4", "5I2") + " 4-1 5-2 6\n"
    assert_sparse(read_matrix(save(text)), [[4.0, -1, 0], [-1, 5, -2], [0, -2, 6]])


@pytest.mark.parametrize(
    ("header", "data", "expected"),
    [
        ("F                          1             0", "  1.0 -2.5  0.3\n", B),
        ("F X                        2", "  1.0 -2.5  0.3  9.0\n  9.0  9.0\n", B),
        ("M                          2             2", "1 2 3\n2 1\n -2.5  9.0\n", [0, -2.5, 0]),
    ],
)
def test_right_hand_sides(save, header, data, expected):
    assert_dense(read_system(save(with_rhs(header, data))).b, expected)


BAD = [
    (HB.replace("RSA", "CSA"), "line 3: the values are complex"),
    (HB.replace("RSA", "PSA"), "line 3: this is a pattern"),
    (HB.replace("RSA", "RSE"), "line 3: the matrix is stored as unassembled"),
    (HB.replace("3             5", "4             5"), "line 3: the matrix is 3 × 4"),
    (HB.replace("5             0", "999999999 0"), "line 3: too large"),
    (HB.replace("3E12.4", "3A12"), "line 4: expected Fortran formats"),
    (HB.replace("3E12.4", "3(E12.4"), "line 4: expected Fortran formats such"),
    (HB.replace("3E12.4", "F9.1,1P,F9.1"), "line 4: expected Fortran formats such as"),
    (HB.replace("3    3\n", "3    4\n"), "line 6: the row index 4 is out of range"),
    (HB.replace("3    5    6", "5    3    6"), "pointers"),
    (HB.replace("5    6", "5    5"), "the columns hold 4 entries, not the declared 5"),
    (HB.replace("0.2500E+03", "       NaN"), "line 7: a value is NaN"),
    (HB.replace("0.2500E+03", "       250"), "line 7: '250' is ambiguous"),
    (HB + "  0.1000E+00\n", "line 9: found '0.1000E+00' after"),
    (HEAD, "truncated: it ends after 0 of 5 values"),
    (HB[:-3], "line 8: '0.3000E+' is not a number"),
    (HB[:-2], "line 8: the file is truncated in its last value"),
]


@pytest.mark.parametrize(("text", "cause"), BAD, ids=[cause for _, cause in BAD])
def test_bad_files(save, refusal, text, cause):
    assert cause in refusal(save(text))


@given(matrix=matrices.filter(lambda matrix: matrix.any()))
def test_round_trip(tmp_path_factory, matrix):
    path = tmp_path_factory.getbasetemp() / "round-trip.hb"
    scipy.io.hb_write(path, sparse.csc_array(matrix))
    assert_sparse(read_matrix(path), matrix)
