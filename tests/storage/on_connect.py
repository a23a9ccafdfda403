"""Storage and input through a real Connect server. It needs a process of its own."""

import os
import sys
from pathlib import Path

import pytest
from cluster.standalone import CONNECT_SERVER, connect_url_of
from pyspark.sql import SparkSession

from spark_daccox.engines.spark.jobs import user_errors
from spark_daccox.engines.spark.opening import as_frame, open_on_spark
from spark_daccox.errors import DataError
from spark_daccox.io import storage

folder = Path(sys.argv[1])
uri = "viewfs://test/data"
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
server = (
    SparkSession.builder.master("local[2]")
    .config(map=CONNECT_SERVER)
    .config("spark.hadoop.fs.viewfs.mounttable.test.link./data", folder.as_uri())
    .config("spark.ui.enabled", "false")
    .getOrCreate()
)
os.environ["SPARK_CONNECT_MODE_ENABLED"] = "1"
from pyspark.sql.connect.session import SparkSession as Client  # noqa: E402

spark = Client.builder.remote(connect_url_of(server)).getOrCreate()


class PlatformSession(Client):
    """A subclass, such as Dataproc gives."""


spark.__class__ = PlatformSession

files = {"model.json": "é\n".encode(), "arrays.bin": bytes(range(256))}
storage.check_output(f"{uri}/model", overwrite=False)
storage.write_folder(f"{uri}/model", files, overwrite=False)
for place in (uri, folder):
    assert {name: storage.read_file(f"{place}/model", name) for name in files} == files
with pytest.raises(DataError, match="There is no other"):
    storage.read_file(f"{uri}/model", "other")
with pytest.raises(DataError, match="cannot rename"):
    storage.check_output(f"{uri}/model", overwrite=True)
with pytest.raises(DataError, match="a single file"), storage.staged_file(f"{uri}/p.csv", False):
    pass

rows = spark.range(3, numPartitions=1)
storage.write_frame(rows, f"{uri}/frame", overwrite=False, extra={"_n.csv": b"3"})
assert storage.read_file(f"{uri}/frame", "_n.csv") == b"3"
assert open_on_spark(spark, f"{uri}/frame").collect() == [(0,), (1,), (2,)]
storage.remove(f"{uri}/frame")
assert not list((folder / "frame").rglob("*part-*"))

# A disk that the server shares is written whole, and can be overwritten.
storage.write_folder(str(folder / "shared"), files, overwrite=False)
assert storage.read_file(f"{uri}/shared", "arrays.bin") == files["arrays.bin"]
storage.write_frame(rows, str(folder / "shared"), overwrite=True)
table = as_frame(spark, open_on_spark(spark, str(folder / "shared")), ["id"])
assert table.count() == 3
(part,) = (folder / "shared").glob("part-*")
part.write_bytes(b"changed")
with pytest.raises(DataError, match=r"changed or vanished .* to it\.$"), user_errors():
    table.collect()

(folder / "t.csv").write_text("zip;x\n02138;1,5\n")
assert open_on_spark(spark, f"{uri}/t.csv").collect() == [("02138", "1,5")]

spark.stop()
server.stop()
print("all held")
