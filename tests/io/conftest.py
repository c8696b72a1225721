import pytest

import qtomo_jax as qtomo


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return qtomo.read(path, **options)

    return read
