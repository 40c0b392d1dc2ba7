import pytest

import multi_impt


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "in"


@pytest.fixture
def bed(folder, tmp_path):
    return lambda **options: multi_impt.bed(folder, tmp_path / "out", force=True, **options)
