"""What can be checked of the containers without a Docker engine."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DOCKERFILE = (ROOT / "conf" / "Dockerfile").read_text()


def test_the_file_follows_the_compose_specification():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    done = subprocess.run([*check, ROOT / "docker-compose.yml"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_only_web_pages_are_published_and_only_on_loopback():
    ports = {name: service["ports"] for name, service in SERVICES.items() if "ports" in service}
    assert ports == {"master": ["127.0.0.1:8080:8080"], "jupyter": ["127.0.0.1:8888:8888"]}
    assert not any("network_mode" in service for service in SERVICES.values())


def test_nothing_runs_as_root_and_jupyter_keeps_its_token():
    (user,) = re.findall(r"^USER (\w+)$", DOCKERFILE, re.MULTILINE)
    assert re.search(rf"useradd .*--uid [1-9]\d* {user}\b", DOCKERFILE)
    assert {service["user"] for service in SERVICES.values()} == {user}
    assert not re.search("token|password|allow.root", str(SERVICES["jupyter"]), re.IGNORECASE)


def test_the_job_and_two_workers_find_the_master_and_share_its_files():
    words = shlex.split(SERVICES["master"]["command"])
    url = f"spark://{words[words.index('--host') + 1]}:{words[words.index('--port') + 1]}"
    clients = {name for name, service in SERVICES.items() if url in service["command"].split()}
    assert clients == {"job", "worker-1", "worker-2"}
    assert set(SERVICES["job"]["depends_on"]) == clients - {"job"}
    assert all(SERVICES[name]["volumes"] == ["out:/app/out"] for name in clients)


def test_the_image_gets_the_files_that_its_services_need():
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    copied = {line[1:] for line in lines if line.startswith("!")}
    script = Path(shlex.split(SERVICES["job"]["command"])[1])
    named = re.findall(r"\b(?:jobs|conf)/\w+\.\w+", (ROOT / script).read_text())
    assert named
    for path in [script, *map(Path, named), Path("pyproject.toml"), Path("tests")]:
        assert (ROOT / path).exists(), path
        assert path.parts[0] in copied
