"""A wide table's integers are the same whichever library decodes them."""

import inspect
from unittest.mock import Mock

import numpy as np
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from readers.reading import cells, copied

from spark_daccox import DacCox, DataError, limits

pytestmark = pytest.mark.oldest

RNG = np.random.default_rng(0)
NAMES = [*(f"dx {j}" for j in range(40)), "^dx.*$", "*"]
TABLE = pa.table(
    {"zip": [f"{i:05d}" for i in range(900)], "x": RNG.normal(size=900)}
    | {
        name: pa.array(
            RNG.integers(-9, 9, 900).astype(f"i{2 ** (j % 4)}"), mask=RNG.random(900) < j % 3 / 9
        )
        for j, name in enumerate(NAMES)
    }
)


@pytest.fixture
def scans(monkeypatch):
    """Watches polars, which even a small table is then given to."""
    monkeypatch.setattr(limits, "POLARS_CELLS", 0)
    monkeypatch.setattr(polars, "scan_parquet", watched := Mock(wraps=polars.scan_parquet))
    return watched


@pytest.mark.parametrize("batch_rows", [70, 250, 2000])
def test_row_groups_and_batches_keep_their_rows_together(batch_rows, scans, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BATCH_ROWS", batch_rows)
    pq.write_table(TABLE, tmp_path / "a[1].parquet", row_group_size=100)
    assert copied(tmp_path).equals(TABLE)

    # The integers are polars' own: given another file, it gives that one's.
    other = TABLE.take(np.arange(900)[::-1])
    pq.write_table(other, tmp_path / "_other.parquet")
    scans.return_value = polars.scan_parquet(tmp_path / "_other.parquet")
    assert copied(tmp_path).select(NAMES).equals(other.select(NAMES))


def test_columns_may_be_wanted_in_any_order(scans, tmp_path):
    pq.write_table(TABLE, tmp_path / "a.parquet")
    rng, names = np.random.default_rng(0), NAMES[:40][::-1]
    rows = TABLE.to_pandas().fillna(0).assign(t=rng.random(900), d=1)
    fitted = DacCox(time="t", event="d", covariates=names, penalty="none").fit(rows)
    found, expected = (fitted.predict(each)["linear_predictor"] for each in (tmp_path, TABLE))
    np.testing.assert_array_equal(found, expected)
    assert scans.call_count == 2  # to check the model's columns, and to carry them all


def test_pyarrow_reads_what_polars_cannot(scans, tmp_path):
    pq.write_table(TABLE, tmp_path / "a.parquet")
    scans.side_effect = OSError
    assert copied(tmp_path).equals(TABLE)
    assert scans.call_count == 1


@pytest.mark.skipif(
    "write_page_checksum" not in inspect.signature(pq.write_table).parameters,
    reason="this pyarrow writes no checksums",
)
def test_checksums_are_still_verified(scans, tmp_path):
    path = tmp_path / "a.parquet"
    pq.write_table(TABLE, path, write_page_checksum=True, compression="none", use_dictionary=False)
    column = pq.read_metadata(path).row_group(0).column(5)
    content = bytearray(path.read_bytes())
    content[column.data_page_offset + column.total_compressed_size - 8] ^= 1
    path.write_bytes(content)
    with pytest.raises(DataError, match="damaged"):
        cells(path)
