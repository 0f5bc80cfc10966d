import tracemalloc

import pytest

from studies.readers import ReadError, read_matrix


@pytest.fixture(autouse=True)
def no_real_downloads(monkeypatch, tmp_path):
    """Without a server of its own, a test has a mirror that no connection can be made to."""
    monkeypatch.setenv("EMUFLOAT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("EMUFLOAT_SUITESPARSE_URL", "no-mirror")
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def save(tmp_path):
    def write(content, name="input"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def refusal():
    """The message for a bad file, which must be one line, name the file and cost little memory."""

    def message(path, read=read_matrix):
        tracemalloc.start()
        try:
            with pytest.raises(ReadError) as caught:
                read(path)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        text = str(caught.value)
        assert text.startswith(str(path))
        assert "\n" not in text
        assert peak < 30e6
        return text.removeprefix(str(path))

    return message
