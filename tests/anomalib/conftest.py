import pytest

from examples.textures import write_folders


@pytest.fixture(scope="session")
def folders(tmp_path_factory):
    return write_folders(
        tmp_path_factory.mktemp("brick"), "brick", normal=118, good=60, defective=30
    )


@pytest.fixture(scope="session")
def few(tmp_path_factory):
    return write_folders(tmp_path_factory.mktemp("few"), "brick", normal=22, good=10, defective=6)
