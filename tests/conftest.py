from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The folder of outside models and published results, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data folder ../shared/data is absent")
    return folder
