import errno
import gzip
import itertools
import os
import shutil
import signal
import struct
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spark_daccox import DacCoxModel, DataError
from spark_daccox.cli import main
from spark_daccox.io import storage
from spark_daccox.io.storage.paths import Arrow
from spark_daccox.io.storage.publishing import Destination

pytestmark = pytest.mark.oldest

OLD = {"a.csv": b"old a", "sub/b.csv": b"old b"}
NEW = {"a.csv": b"new a", "c.csv": b"new c"}


def held(folder):
    """The files that a user sees."""
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return {name: (folder / name).read_bytes() for name in names if name[0] not in "._"}


@pytest.fixture
def out(tmp_path):
    storage.write_folder(str(tmp_path / "out"), OLD, overwrite=False)
    return tmp_path / "out"


def test_overwrite_replaces_the_whole_folder_and_is_never_assumed(out):
    with pytest.raises(DataError, match="Add --overwrite"):
        storage.write_folder(str(out), NEW, overwrite=False)
    assert held(out) == OLD
    storage.write_folder(str(out), NEW, overwrite=True)
    assert held(out) == NEW
    assert os.listdir(out.parent) == ["out"]
    assert storage.read_file(out.as_uri(), "c.csv") == b"new c"
    with pytest.raises(DataError, match=r"no sub/b\.csv in"):
        storage.read_file(str(out), "sub/b.csv")


@pytest.mark.parametrize("name", ["notes.txt", "sub/notes.txt", ".notes"])
def test_a_users_file_in_our_folder_is_never_deleted(out, name):
    (out / name).write_text("mine")
    with pytest.raises(DataError, match=f"1 file.*{name}"):
        storage.write_folder(str(out), NEW, overwrite=True)
    assert (out / name).read_text() == "mine"


def test_a_file_added_during_the_work_is_not_deleted(out):
    with pytest.raises(DataError, match="late"), storage.staged_folder(str(out), True):
        (out / "late").write_text("mine")
    assert held(out) == OLD | {"late": b"mine"}


@pytest.mark.parametrize("manifest", [None, "{", "[]", '{"files": 3}'])
def test_a_folder_without_our_manifest_is_not_ours(tmp_path, manifest):
    (tmp_path / "model.json").write_text("{}")
    if manifest:
        (tmp_path / "_daccox.json").write_text(manifest)
    with pytest.raises(DataError, match="did not write it"):
        storage.check_output(str(tmp_path), overwrite=True)


@pytest.mark.parametrize("name", ["p.csv", "p.tsv", "p.csv.gz", "p.parquet"])
@pytest.mark.parametrize("column", ["linear_predictor", "my_linear_predictor"])
def test_only_a_predictions_file_is_replaced(tmp_path, name, column):
    path = tmp_path / name
    mark = "\t" if name == "p.tsv" else ","
    text = f'id{mark}"{column}"\n1{mark}linear_predictor\n'.encode()
    path.write_bytes(gzip.compress(text) if name.endswith("gz") else text)
    if name.endswith("parquet"):
        pq.write_table(pa.table({column: [1.0]}), path)
    if column == "linear_predictor":
        with storage.staged_file(str(path), overwrite=True) as local:
            assert Path(local).name == name
            Path(local).write_text("new")
        assert path.read_text() == "new"
    else:
        with pytest.raises(DataError, match="did not write it"):
            storage.check_output(str(path), overwrite=True)


def test_a_file_does_not_replace_a_folder_or_a_pipe(out, tmp_path):
    with pytest.raises(DataError, match="is a folder"), storage.staged_file(str(out), True):
        pass
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(DataError, match="did not write it"):
        storage.check_output(str(tmp_path / "pipe"), overwrite=True)


def test_checking_and_failing_create_nothing(tmp_path):
    path = str(tmp_path / "deep" / "er" / "out")
    storage.check_output(path, overwrite=False)
    with pytest.raises(KeyboardInterrupt), storage.staged_folder(path, False):
        raise KeyboardInterrupt
    assert os.listdir(tmp_path) == []


def test_places_that_cannot_be_written_are_refused_early(out):
    for path, reason in [
        (str(out / "a.csv" / "inside"), "Cannot write"),
        ("madeup://place/out", "(?i)cannot open"),
        ("", "not a path"),
    ]:
        with pytest.raises(DataError, match=reason):
            storage.check_output(path, overwrite=True)


def test_a_link_stays_a_link_and_a_private_folder_stays_private(out, tmp_path):
    (tmp_path / "link").symlink_to(out)
    out.chmod(0o700)
    storage.write_folder(f"{tmp_path}/link/", NEW, overwrite=True)
    assert (tmp_path / "link").is_symlink()
    assert held(out) == NEW
    assert out.stat().st_mode & 0o777 == 0o700


def test_a_folder_keeps_its_access_list(out):
    # Linux's form of it: the owner, user 4321 and the mask may read, and the group may not.
    entries = [(1, 7, -1), (2, 5, 4321), (4, 0, -1), (16, 5, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(out, "system.posix_acl_access", acl)
    except (OSError, AttributeError):
        pytest.skip("This disk has no access lists.")
    storage.write_folder(str(out), NEW, overwrite=True)
    assert os.getxattr(out, "system.posix_acl_access") == acl


def test_a_private_folder_stays_private_through_pyarrow(out):
    out.chmod(0o700)
    store = Arrow(out.as_uri())
    with Destination(store, store.location, "out").staged(overwrite=True, folder=True) as stage:
        for name, content in NEW.items():
            store.write(f"{stage}/{name}", content)
    assert sorted(os.listdir(out)) == ["_daccox.json", *NEW]
    assert held(out) == NEW
    assert out.stat().st_mode & 0o777 == 0o700


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_terminated_write_leaves_only_the_earlier_output(out, number):
    script = (
        "import signal, sys; from spark_daccox.io import storage\n"
        f"signal.signal({number:d}, signal.SIG_DFL)\n"
        "with storage.staged_folder(sys.argv[1], True) as folder:\n"
        "    open(folder + '/rows', 'w').close()\n"
        f"    signal.raise_signal({number:d})"
    )
    assert subprocess.run([sys.executable, "-c", script, out]).returncode == 128 + number
    assert os.listdir(out.parent) == ["out"]
    assert held(out) == OLD


def test_the_working_folder_is_filled_not_swapped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    storage.write_folder(".", OLD, overwrite=False)
    storage.write_folder(".", NEW, overwrite=True)
    assert sorted(os.listdir(".")) == ["_daccox.json", "a.csv", "c.csv"]
    assert held(tmp_path) == NEW


@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_output(out):
    script = (
        "import resource, sys; from spark_daccox.io import storage\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))\n"
        "storage.write_folder(sys.argv[1], {'a.csv': b'new', 'big': bytes(5000)}, True)"
    )
    done = subprocess.run([sys.executable, "-Bc", script, out], capture_output=True, text=True)
    assert f"[Errno {errno.EFBIG}] Cannot write {out}" in done.stderr
    assert held(out) == OLD
    assert os.listdir(out.parent) == ["out"]


CHANGES = {"write_bytes": Path, "replace": os, "remove": os, "rmtree": shutil}


def killed_at(step, path):
    """Overwrite in a child that dies before its n-th change of the disk. False if it finished."""
    child = os.fork()
    if child:
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, 9)
        return status == 9
    try:
        steps = itertools.count()

        def mortal(action):
            return lambda *given: os._exit(9) if next(steps) == step else action(*given)

        for name, owner in CHANGES.items():
            setattr(owner, name, mortal(getattr(owner, name)))
        storage.write_folder(path, NEW, overwrite=True)
        os._exit(0)
    finally:
        os._exit(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("way", ["two renames", "working folder"])
def test_a_kill_at_any_step_loses_nothing(out, way, monkeypatch):
    if way == "working folder":
        monkeypatch.chdir(out)
    outcomes = []
    while killed_at(len(outcomes), str(out)):
        if way == "two renames":
            assert held(out) in (OLD, NEW, {})
            assert storage.read_file(str(out), "a.csv") in (b"old a", b"new a")
        else:
            assert held(out).items() <= OLD.items() or held(out).items() <= NEW.items()
        storage.check_output(str(out), overwrite=True)  # The next run puts things right.
        outcomes.append(held(out))
        storage.write_folder(str(out), OLD, overwrite=True)
        assert list(out.parent.rglob(".daccox*")) == []
    assert OLD in outcomes
    assert NEW in outcomes
    assert all(outcome in (OLD, NEW) for outcome in outcomes)


@pytest.mark.parametrize("step", ["os.makedirs", "pathlib.Path.write_bytes", "os.replace"])
@pytest.mark.parametrize("reason", [errno.ENOSPC, errno.EDQUOT, errno.EIO])
def test_a_failing_disk_is_not_the_users_mistake(out, monkeypatch, step, reason):
    def failing(*_, **__):
        raise OSError(reason, os.strerror(reason))

    monkeypatch.setattr(step, failing)
    with pytest.raises(OSError, match=f"Cannot write {out}: {os.strerror(reason)}") as caught:
        storage.write_folder(str(out), NEW, overwrite=True)
    assert not isinstance(caught.value, DataError)
    assert held(out) == OLD


@pytest.mark.parametrize(("reason", "status"), [(errno.ENOSPC, 1), (errno.EACCES, 2)])
def test_a_fit_that_cannot_be_saved_is_printed(tmp_path, monkeypatch, capsys, reason, status):
    (tmp_path / "rows.csv").write_text("time,event,x\n1,1,1\n2,1,0\n3,0,1\n")
    made = DacCoxModel.__init__

    def failing(*_, **__):
        raise OSError(reason, os.strerror(reason))

    def fit_then_lose_the_disk(*given):
        monkeypatch.setattr(os, "makedirs", failing)
        made(*given)

    monkeypatch.setattr(DacCoxModel, "__init__", fit_then_lose_the_disk)
    monkeypatch.chdir(tmp_path)
    flags = "--input rows.csv --time time --event event --covariates x --penalty none --output fit"
    assert main(["fit", *flags.split()]) == status
    printed = capsys.readouterr()
    assert "0.707" in printed.out  # r / (2r + 1) / (r + 1) is greatest where 2r² = 1
    assert os.strerror(reason) in printed.err
    assert os.listdir(tmp_path) == ["rows.csv"]
