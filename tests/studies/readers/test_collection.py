import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from studies.readers import collection, limits, locate, read_matrix, read_system

from .samples import B_MTX, MTX, SPD, B, assert_dense, assert_sparse, tar

SOURCE = "suitesparse:Group/small"
ARCHIVE = tar({"small/small.mtx": MTX, "small/small_b.mtx": B_MTX})


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests.append(self.path)
        if server.stalls:
            server.finished.wait(5)
            return
        self.send_response(server.status)
        self.send_header("Content-Length", str(len(server.body) + server.missing))
        self.end_headers()
        self.wfile.write(server.body)

    def log_message(self, *args):
        pass


@pytest.fixture
def mirror(monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.requests, server.finished = [], threading.Event()
    server.status, server.body, server.missing, server.stalls = 200, ARCHIVE, 0, False
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("EMUFLOAT_SUITESPARSE_URL", f"http://127.0.0.1:{server.server_port}/")
    yield server
    server.finished.set()
    server.shutdown()
    server.server_close()


def test_downloads_once(mirror, tmp_path):
    assert locate(SOURCE) == tmp_path / "cache/suitesparse/Group/small.tar.gz"
    assert_sparse(read_matrix(SOURCE), SPD)
    assert_dense(read_system("SuiteSparse:Group/small").b, B)
    assert mirror.requests == ["/MM/Group/small.tar.gz"]


def test_offline(mirror, refusal):
    locate(SOURCE)
    mirror.shutdown()
    mirror.server_close()
    assert_sparse(read_matrix(SOURCE), SPD)
    assert "are you offline?" in refusal("suitesparse:Group/other")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"status": 404}, "no such matrix"),
        ({"status": 503}, "HTTP status 503"),
        ({"body": b"<html>Please sign in</html>"}, "not a tar archive"),
        ({"body": ARCHIVE[:-10]}, "truncated"),
        ({"missing": 10}, "broke off"),
        ({"stalls": True}, "timed out"),
    ],
)
def test_a_failed_download_leaves_nothing(mirror, refusal, tmp_path, monkeypatch, fault, cause):
    with monkeypatch.context() as patch:
        for name, value in fault.items():
            patch.setattr(mirror, name, value)
        if mirror.stalls:
            patch.setattr(collection, "TIMEOUT_SECONDS", 0.1)
        assert cause in refusal(SOURCE)
    assert list((tmp_path / "cache/suitesparse/Group").iterdir()) == []
    assert_sparse(read_matrix(SOURCE), SPD)


def test_an_endless_reply(mirror, refusal, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 100)
    assert "too large" in refusal(SOURCE)


@pytest.mark.parametrize("name", ["", "nos4", "../x", "HB/..", "/HB/x", "a/b/c", "a\\b/c", "a/b?c"])
def test_names_cannot_leave_the_cache(mirror, refusal, tmp_path, name):
    assert "expected suitesparse:GROUP/NAME" in refusal(f"suitesparse:{name}")
    assert mirror.requests == []
    assert list(tmp_path.iterdir()) == []


def test_a_cache_that_cannot_be_written(mirror, refusal, save):
    save("a file is in the way", "cache")
    assert "set EMUFLOAT_CACHE" in refusal(SOURCE)


def test_a_mirror_that_is_no_url(refusal):
    assert "check EMUFLOAT_SUITESPARSE_URL" in refusal(SOURCE)
