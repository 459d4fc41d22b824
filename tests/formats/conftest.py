import pytest

from raybary.storage.formats import AsDraws, read_table


@pytest.fixture
def read(tmp_path):
    """Reads an object, or text or bytes by way of a file, and checks the table."""

    def read(source, name="draws.csv", *, weight_column=False, check=True):
        if isinstance(source, str | bytes):
            (tmp_path / name).write_bytes(source.encode() if isinstance(source, str) else source)
            source = tmp_path / name
        table = read_table(source, label=name, weight_column=weight_column)
        return table.checked() if check else table

    return read


@pytest.fixture
def draws(read):
    """The same, as `combine` uses the table."""
    return lambda source, name="draws.txt", **options: AsDraws(**options)(read(source, name, check=False)).checked()
