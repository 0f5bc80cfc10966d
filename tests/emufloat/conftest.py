from types import SimpleNamespace

import pytest

from tests.test_docs import ROOT, blocks_of


@pytest.fixture(scope="session")
def manual():
    """The scalar definitions of docs/hardware.md."""
    names = {}
    for _, code in blocks_of(ROOT / "docs/hardware.md"):
        exec(code, names)
    return SimpleNamespace(**names)
