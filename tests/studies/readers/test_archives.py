import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pytest
from scipy import sparse

from studies.readers import limits, read_matrix, read_system, read_vector

from .samples import B_MTX, BANNER, MTX, SPD, B, assert_dense, assert_sparse, mat, tar, written

packers = pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return buffer.getvalue()


@packers
def test_any_format_compressed(save, pack):
    matrix = sparse.csr_array(SPD)
    files = [MTX.encode("utf-16"), written(sparse.save_npz, matrix)]
    for data in files + [mat({"A": matrix}, version) for version in ("4", "7", "7.3")]:
        assert_sparse(read_matrix(save(pack(data))), SPD)
    assert_dense(read_matrix(save(pack(written(np.save, SPD)))), SPD)


@packers
def test_truncated(save, refusal, pack):
    assert "truncated" in refusal(save(pack(MTX.encode())[:-4]))


@packers
def test_unpacking_is_bounded(save, refusal, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 100_000)
    assert "unpacks" in refusal(save(pack(MTX.encode() + b"\n" * 200_000)))


def test_an_oversized_matrix_is_refused_before_it_is_unpacked(save, refusal):
    text = BANNER + "9 9 300000000\n" + "1 1 1\n" * 10**6
    for data in (gzip.compress(text.encode(), 1), tar({"big/big.mtx": text})):
        assert "line 2: too large" in refusal(save(data[:-100]))


def test_checksum_after_the_last_member(save, refusal):
    data = bytearray(tar({"a/a.mtx": MTX + "\n" * 100_000}))
    data[-6] ^= 1
    assert "damaged" in refusal(save(data))


@pytest.mark.parametrize("pack", [tar, zipped, lambda files: tar(files, "w")])
@pytest.mark.parametrize("folder", ["small/", "", "../"])
def test_the_collections_layout(save, tmp_path, pack, folder):
    files = {"small_b.mtx": B_MTX, "._small.mtx": "x", "small.mtx": MTX, "small_x.mtx": "x"}
    files["README.txt"] = "x"
    path = save(pack({folder + name: text for name, text in files.items()}))
    system = read_system(path)
    assert_sparse(system.A, SPD)
    assert_dense(system.b, B)
    assert list(tmp_path.iterdir()) == [path]


def test_a_lone_member(save):
    assert_sparse(read_matrix(save(tar({"data/anything": MTX}))), SPD)
    assert_dense(read_vector(save(tar({"b.mtx": B_MTX}))), B)


def test_bad_archives(save, refusal):
    assert "several files (k.mtx, m.mtx)" in refusal(save(tar({"k.mtx": MTX, "m.mtx": MTX})))
    assert "member a/a.mtx, line 7" in refusal(save(tar({"a/a.mtx": MTX[:-3]})))
    assert "save the sheet as CSV" in refusal(save(zipped({"[Content_Types].xml": ""})))


def test_links_are_not_followed(save, refusal):
    link = tarfile.TarInfo("a/a.mtx")
    link.type, link.linkname = tarfile.SYMTYPE, str(save(MTX, "outside.mtx"))
    assert "no files" in refusal(save(link.tobuf() + bytes(1024)))


def test_a_member_that_claims_too_much(save, refusal):
    member = tarfile.TarInfo("a/a.mtx")
    member.size = limits.MAX_UNPACKED_BYTES + 1
    assert "too large" in refusal(save(gzip.compress(member.tobuf())))


def test_endless_layers(save, refusal):
    data = MTX.encode()
    for _ in range(5):
        data = gzip.compress(data)
    assert "layers" in refusal(save(data))
