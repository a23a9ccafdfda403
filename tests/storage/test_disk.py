import errno
import gzip
import itertools
import os
import re
import resource
import shutil
import signal
import struct
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import fs
from readers.reading import before_first_call, file, once_opened, saved
from storage.writing import (
    check,
    least_model,
    loads,
    predict,
    refusal,
    succeeds,
    with_manifest,
    write,
)

from spark_daccox import DacCoxModel, DataError
from spark_daccox.cli import main

pytestmark = [pytest.mark.oldest, pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")]


def held(folder):
    """The files that a user sees."""
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return {name: (folder / name).read_bytes() for name in names if name[0] not in "._"}


@pytest.fixture(scope="module")
def old():
    return least_model() | {"tests.csv": b"old", "sub/b.csv": b"old b"}


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    succeeds(write(folder := tmp_path_factory.mktemp("new")))
    return held(folder)


def fill(folder, files):
    for name, content in with_manifest(files).items():
        file(folder, content, name)
    return folder


@pytest.fixture
def out(tmp_path, old):
    return fill(tmp_path / "out", old)


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    return file(tmp_path_factory.mktemp("rows"), "a,b\n1,2\n")


def test_overwrite_replaces_the_whole_folder_and_is_never_assumed(out, old, new):
    assert "Add --overwrite" in refusal(write(out))
    assert held(out) == old
    assert loads(out.as_uri())
    succeeds(write(out, "--overwrite"))
    assert held(out) == new
    assert list(new) == ["tests.csv"]
    assert os.listdir(out.parent) == ["out"]
    with pytest.raises(DataError, match=r"no model\.json in"):
        DacCoxModel.load(out)


@pytest.mark.parametrize("name", ["notes.txt", "sub/notes.txt", ".notes"])
def test_a_users_file_in_our_folder_is_never_deleted(out, name):
    (out / name).write_text("mine")
    assert re.search(f"1 file.*{name}", refusal(write(out, "--overwrite")))
    assert (out / name).read_text() == "mine"


def as_it_is_written(monkeypatch, action):
    """Do this once the output has been checked, and its first file is about to be filled."""
    saved()
    before_first_call(monkeypatch, Path, "write_bytes", action)


def test_a_file_added_during_the_work_is_not_deleted(out, old, monkeypatch):
    as_it_is_written(monkeypatch, lambda: (out / "late").write_text("mine"))
    assert "late" in refusal(write(out, "--overwrite"))
    assert held(out) == old | {"late": b"mine"}


@pytest.mark.parametrize("manifest", [None, "{", "[]", '{"files": 3}'])
def test_a_folder_without_our_manifest_is_not_ours(tmp_path, manifest):
    (tmp_path / "model.json").write_text("{}")
    if manifest:
        (tmp_path / "_daccox.json").write_text(manifest)
    assert "did not write it" in check(tmp_path, "--overwrite")


@pytest.mark.parametrize("name", ["p.csv", "p.tsv", "p.csv.gz", "p.parquet"])
@pytest.mark.parametrize("column", ["linear_predictor", "my_linear_predictor"])
def test_only_a_predictions_file_is_replaced(tmp_path, rows, name, column):
    path = tmp_path / name
    mark = "\t" if name == "p.tsv" else ","
    text = f'id{mark}"{column}"\n1{mark}linear_predictor\n'.encode()
    path.write_bytes(gzip.compress(text) if name.endswith("gz") else text)
    if name.endswith("parquet"):
        pq.write_table(pa.table({column: [1.0]}), path)
    if column == "linear_predictor":
        succeeds(predict(rows, path, "--overwrite"))
        found = pd.read_parquet(path) if name.endswith("parquet") else pd.read_csv(path, sep=mark)
        assert list(found) == ["a", "b", "linear_predictor"]
    else:
        assert "did not write it" in check(path, "--overwrite")


def test_a_file_does_not_replace_a_folder_or_a_pipe(out, rows, tmp_path):
    assert "is a folder" in refusal(predict(rows, out.rename(tmp_path / "p.csv"), "--overwrite"))
    os.mkfifo(tmp_path / "pipe")
    assert "did not write it" in check(tmp_path / "pipe", "--overwrite")


def test_checking_and_failing_create_nothing(tmp_path, monkeypatch):
    path = tmp_path / "deep" / "er" / "out"
    assert check(path) == ""
    as_it_is_written(monkeypatch, Mock(side_effect=KeyboardInterrupt))
    assert write(path)[0] == 130
    assert os.listdir(tmp_path) == []


def test_places_that_cannot_be_written_are_refused_early(out):
    with pytest.raises(DataError, match="not a path"):
        DacCoxModel.load(saved()).save("")
    for path, reason in [
        (str(out / "tests.csv" / "inside"), "Cannot write"),
        ("madeup://place/out", "(?i)cannot open"),
        (" ", "not a path"),
    ]:
        assert re.search(reason, check(path, "--overwrite"))


def test_a_link_stays_a_link_and_a_private_folder_stays_private(out, new, tmp_path):
    (tmp_path / "link").symlink_to(out)
    out.chmod(0o700)
    succeeds(write(f"{tmp_path}/link/", "--overwrite"))
    assert (tmp_path / "link").is_symlink()
    assert held(out) == new
    assert out.stat().st_mode & 0o777 == 0o700


def test_a_folder_keeps_its_access_list(out):
    # Linux's form of it: the owner, user 4321 and the mask may read, and the group may not.
    entries = [(1, 7, -1), (2, 5, 4321), (4, 0, -1), (16, 5, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(out, "system.posix_acl_access", acl)
    except (OSError, AttributeError):
        pytest.skip("This disk has no access lists.")
    succeeds(write(out, "--overwrite"))
    assert os.getxattr(out, "system.posix_acl_access") == acl


def test_a_private_folder_stays_private_through_pyarrow(out, new, monkeypatch, no_session):
    """The disk stands in for HDFS, whose folders have permissions that pyarrow cannot set."""
    out.chmod(0o700)
    monkeypatch.setattr(fs, "FileSystem", Mock(from_uri=lambda _: (fs.LocalFileSystem(), str(out))))
    succeeds(write("madeup://place/out", "--overwrite"))
    assert sorted(os.listdir(out)) == ["_daccox.json", *new]
    assert held(out) == new
    assert out.stat().st_mode & 0o777 == 0o700


def in_a_child(prepare, out):
    """The exit status of a forked process that is so prepared, and then overwrites `out`."""
    saved()
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    status = 99
    try:
        prepare()
        status, _ = write(out, "--overwrite")
    except SystemExit as stop:
        status = stop.code
    finally:
        os._exit(status)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_terminated_write_leaves_only_the_earlier_output(out, old, monkeypatch, number):
    def prepare():
        signal.signal(number, signal.SIG_DFL)
        monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(number))

    assert in_a_child(prepare, out) == 128 + number
    assert os.listdir(out.parent) == ["out"]
    assert held(out) == old


def test_the_working_folder_is_filled_not_swapped(tmp_path, rows, new, monkeypatch):
    monkeypatch.chdir(tmp_path)
    succeeds(predict(rows, "."))
    succeeds(write(".", "--overwrite"))
    assert sorted(os.listdir(".")) == ["_daccox.json", "tests.csv"]
    assert held(tmp_path) == new


def test_a_full_disk_leaves_the_earlier_output(out, old, no_figures):
    fitted, before = DacCoxModel.load(saved()), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
    try:
        with pytest.raises(OSError, match=rf"\[Errno {errno.EFBIG}\] Cannot write {out}"):
            fitted.save(out, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert held(out) == old
    assert os.listdir(out.parent) == ["out"]


CHANGES = {"write_bytes": Path, "replace": os, "remove": os, "rmtree": shutil}


def killed_at(step, out):
    """Overwrite in a child that dies before its n-th change of the disk. False if it finished."""
    steps = itertools.count()

    def mortal(action):
        return lambda *given: os._exit(9) if next(steps) == step else action(*given)

    def prepare():
        for name, owner in CHANGES.items():
            setattr(owner, name, mortal(getattr(owner, name)))

    status = in_a_child(prepare, out)
    assert status in (0, 9)
    return status == 9


@pytest.mark.slow
@pytest.mark.parametrize("way", ["two renames", "working folder"])
def test_a_kill_at_any_step_loses_nothing(out, old, new, way, monkeypatch):
    if way == "working folder":
        monkeypatch.chdir(out)
    outcomes = []
    while killed_at(len(outcomes), out):
        if way == "two renames":
            assert held(out) in (old, new, {})
            assert held(out) == new or loads(out)
        else:
            assert held(out).items() <= old.items() or held(out).items() <= new.items()
        assert check(out, "--overwrite") == ""  # The next run puts things right.
        outcomes.append(held(out))
        succeeds(write(out, "--overwrite"))
        assert list(out.parent.rglob(".daccox*")) == []
        fill(out, old)
    assert old in outcomes
    assert new in outcomes
    assert all(outcome in (old, new) for outcome in outcomes)


@pytest.mark.parametrize("step", ["os.makedirs", "pathlib.Path.write_bytes", "os.replace"])
@pytest.mark.parametrize("reason", [errno.ENOSPC, errno.EDQUOT, errno.EIO])
def test_a_failing_disk_is_not_the_users_mistake(out, old, monkeypatch, step, reason):
    def failing(*_, **__):
        raise OSError(reason, os.strerror(reason))

    monkeypatch.setattr(step, failing)
    status, said = write(out, "--overwrite")
    assert status == 1
    assert said.startswith(f"error: [Errno {reason}] Cannot write {out}: {os.strerror(reason)}")
    assert held(out) == old


@pytest.mark.parametrize(("reason", "status"), [(errno.ENOSPC, 1), (errno.EACCES, 2)])
def test_a_fit_that_cannot_be_saved_is_printed(
    tmp_path, monkeypatch, capsys, no_figures, reason, status
):
    (tmp_path / "rows.csv").write_text("time,event,x\n1,1,1\n2,1,0\n3,0,1\n")

    def failing(*_, **__):
        raise OSError(reason, os.strerror(reason))

    once_opened(monkeypatch, lambda: monkeypatch.setattr(os, "makedirs", failing))
    monkeypatch.chdir(tmp_path)
    flags = "--input rows.csv --time time --event event --covariates x --penalty none --output fit"
    assert main(["fit", *flags.split()]) == status
    printed = capsys.readouterr()
    assert "0.707" in printed.out  # r / (2r + 1) / (r + 1) is greatest where 2r² = 1
    assert os.strerror(reason) in printed.err
    assert os.listdir(tmp_path) == ["rows.csv"]
