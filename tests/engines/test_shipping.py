"""A Connect server that forbids uploads."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

CLIENT = """
import sys
import pandas as pd
from pyspark.sql.connect.client import SparkConnectClient
from pyspark.sql.connect.session import SparkSession
from spark_daccox import DacCox

spark = object.__new__(SparkSession)  # its constructor would ask the server for more
spark._client = SparkConnectClient(sys.argv[1])
SparkSession._default_session = spark
rows = pd.DataFrame({"t": [1, 2, 3], "e": 1, "x": [0, 1, 0]})
DacCox(time="t", event="e", covariates="x", engine="spark").fit(rows)
"""


@pytest.mark.oldest
@pytest.mark.spark
def test_the_work_goes_on_with_the_package_that_the_server_has():
    import grpc

    asked = []

    class Refusing(grpc.GenericRpcHandler):
        def service(self, call):
            asked.append(call.method.rpartition("/")[2])
            why = "No uploads" if "Artifact" in call.method else "That is far enough"
            return grpc.stream_unary_rpc_method_handler(
                lambda _, context: context.abort(grpc.StatusCode.PERMISSION_DENIED, why)
            )

    server = grpc.server(ThreadPoolExecutor(1), [Refusing()])
    uri = f"sc://127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    try:
        done = subprocess.run([sys.executable, "-c", CLIENT, uri], capture_output=True, text=True)
    finally:
        server.stop(None)
    assert "No uploads" not in done.stderr
    assert "That is far enough" in done.stderr
    assert {"Config", "AnalyzePlan", "ExecutePlan"} & set(asked[asked.index("AddArtifacts") :])
