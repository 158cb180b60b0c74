import pytest

import torchfsv as fsv


@pytest.fixture
def read(tmp_path):
    def written(text, values="returns", **options):
        (tmp_path / "X.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return fsv.read_returns(tmp_path / "X.csv", values, **options)

    return written
