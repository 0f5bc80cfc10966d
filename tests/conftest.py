import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    """Third-party data, in `matrices/` and `reference/`; see docs/architecture.md."""
    default = Path(__file__).resolve().parents[2] / "shared"
    folder = Path(os.environ.get("EMUFLOAT_REFERENCE_DATA", default))
    if not (folder / "matrices").is_dir():
        pytest.skip("no reference data: set EMUFLOAT_REFERENCE_DATA to the folder that holds it")
    return folder
