import pytest

import torchfclust as tfc


@pytest.fixture
def write(tmp_path):
    def write_file(content, name="curves.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


@pytest.fixture
def read(write):
    return lambda content, name="curves.csv", **options: tfc.read_curves(
        write(content, name), **options
    )
