import os
import socket
import sys
import threading
import uuid
from dataclasses import dataclass, field
from unittest.mock import Mock

import pytest

# Set on import, so that Spark's workers have it too: no S3 client may ask a cloud who it is.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.fixture
def mount(spark, tmp_path):
    """(URI, folder): a Hadoop mount of a local folder, which only Spark can open."""
    folder, table = tmp_path / "mounted", f"t{uuid.uuid4().hex}"
    folder.mkdir()
    settings = spark.sparkContext._jsc.hadoopConfiguration()
    settings.set(f"fs.viewfs.mounttable.{table}.link./data", folder.as_uri())
    return f"viewfs://{table}/data", folder


@pytest.fixture
def no_session(monkeypatch):
    """Hides the session that another test may have started."""
    if module := sys.modules.get("pyspark.sql.session"):
        monkeypatch.setattr(module.SparkSession, "active", Mock(side_effect=RuntimeError))


@pytest.fixture
def hadoop_settings(spark):
    """Sets Hadoop's settings for one test."""
    settings, before = spark.sparkContext._jsc.hadoopConfiguration(), {}

    def change(changes):
        for key, value in changes.items():
            before.setdefault(key, settings.get(key))
            settings.set(key, value)

    yield change
    for key, value in before.items():
        settings.unset(key) if value is None else settings.set(key, value)


@pytest.fixture
def dead_end():
    """An address on loopback that is the test's own, and where nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@dataclass
class Bucket:
    name: str
    client: object
    endpoint: str
    requests: list = field(default_factory=list)
    # Given each request, it may give an HTTP status to refuse with.
    refusal: object = None
    lists_milliseconds: bool = False

    @property
    def uri(self):
        return f"s3://{self.name}"

    @property
    def options(self):
        return f"?scheme=http&region=us-east-1&endpoint_override={self.endpoint[7:]}"

    def get(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def put(self, key, content):
        self.client.put_object(Bucket=self.name, Key=key, Body=content)

    def files(self):
        listed = self.client.list_objects_v2(Bucket=self.name).get("Contents", [])
        return sorted(item["Key"] for item in listed if not item["Key"].endswith("/"))


@pytest.fixture
def bucket(monkeypatch, tmp_path):
    """An empty bucket on moto's S3 server, on loopback. Every client is pointed there."""
    import boto3
    from moto.server import create_backend_app
    from werkzeug import Request, Response
    from werkzeug.serving import WSGIRequestHandler, make_server

    s3 = create_backend_app("s3")

    @Request.application
    def watched(request):
        bucket.requests.append((request.method, request.path))
        if bucket.refusal and (status := bucket.refusal(request)):
            request.get_data()
            return Response("<Error><Code>AccessDenied</Code></Error>", status)
        if bucket.lists_milliseconds and "list-type" in request.args:
            response = Response.from_app(s3, request.environ, buffered=True)
            response.data = response.data.replace(b".000Z<", b".678Z<")
            return response
        return s3

    class Quiet(WSGIRequestHandler):
        def log(self, *_):
            pass

    server = make_server("127.0.0.1", 0, watched, threaded=True, request_handler=Quiet)
    endpoint = f"http://127.0.0.1:{server.server_port}"
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    client = boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1")
    bucket = Bucket(f"b{uuid.uuid4().hex}", client, endpoint)
    thread = threading.Thread(target=server.serve_forever, args=(0.05,))
    thread.start()
    try:
        client.create_bucket(Bucket=bucket.name)
        yield bucket
    finally:
        server.shutdown()
        thread.join()
