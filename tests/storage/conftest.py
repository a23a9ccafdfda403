import uuid

import pytest


@pytest.fixture
def mount(spark, tmp_path):
    """(URI, folder): a Hadoop mount of a local folder, which only Spark can open."""
    folder, table = tmp_path / "mounted", f"t{uuid.uuid4().hex}"
    folder.mkdir()
    settings = spark.sparkContext._jsc.hadoopConfiguration()
    settings.set(f"fs.viewfs.mounttable.{table}.link./data", folder.as_uri())
    return f"viewfs://{table}/data", folder
