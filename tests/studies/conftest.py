import pytest


@pytest.fixture(autouse=True)
def _never_in_the_checkout(in_a_scratch_folder):
    pass
