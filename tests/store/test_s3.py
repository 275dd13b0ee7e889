"""Scan stores on a real S3 server: moto's, on loopback, with made-up credentials."""

import os
import socket
from datetime import timedelta

import numpy as np
import pytest

import gpufc
from tests import oracles
from tests.studies import cli

URL = "s3://scans/study one/store.zarr"


@pytest.fixture
def s3(monkeypatch):
    import boto3
    from moto.server import ThreadedMotoServer

    for name in [name for name in os.environ if name.startswith("AWS_") or "proxy" in name.lower()]:
        monkeypatch.delenv(name)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "testing")
    monkeypatch.setenv("AWS_REGION", "us-east-1")
    client = boto3.client("s3", "us-east-1", endpoint_url=os.environ["AWS_ENDPOINT_URL"])
    client.create_bucket(Bucket="scans")
    yield client
    for item in client.list_objects_v2(Bucket="scans").get("Contents", ()):
        client.delete_object(Bucket="scans", Key=item["Key"])
    server.stop()


def test_ingest_and_run(s3, study):
    study.add("sub-02_task-rest", frames=6000)  # in several chunks and parts
    assert cli("ingest", study.root, URL, "--workers", 2).returncode == 0
    assert gpufc.ingest(study.root, URL).skipped == 2
    study.run(out=study.folder / "direct")
    assert study.run(input=URL).ok == study.run(input=URL).skipped == 2
    direct = gpufc.open_results(study.folder / "direct")
    np.testing.assert_array_equal(study.results.edges().compute(), direct.edges().compute())


def test_unfinished_and_damaged_runs(s3, study):
    study.add("sub-02_task-rest")
    gpufc.ingest(study.root, URL, workers=1)
    first, second = (f"study one/store.zarr/volume/{run.name}" for run in study.runs)
    s3.delete_object(Bucket="scans", Key=f"{first}/zarr.json")
    s3.put_object(Bucket="scans", Key=f"{second}/bold/0.0", Body=b"short")
    summary = study.run(input=URL)
    assert (summary.ok, summary.failed) == (0, 1) and "damaged" in summary.problems[0][2]
    assert gpufc.ingest(study.root, URL, workers=1).skipped == 0
    assert study.run(input=URL).ok == 2


@pytest.mark.parametrize("largest_copy", [0, 10**9])
def test_a_run_is_replaced_only_once_its_source_has_been_read(largest_copy, s3, study, monkeypatch):
    monkeypatch.setattr("gpufc.store.zarr.s3._LARGEST_COPY_BYTES", largest_copy)
    [run] = study.runs
    gpufc.ingest(study.root, URL, workers=1)
    run.bold.write_bytes(run.bold.read_bytes()[:-100])
    assert gpufc.ingest(study.root, URL, workers=1).failed == 1
    assert study.run(input=URL).ok == 1
    run.values = run.values[..., ::-1]
    run.write()
    assert gpufc.ingest(study.root, URL, workers=1).ok == 1
    study.run(input=URL)
    oracles.assert_within_sd(study.results.series("sub-01"), run.expected())
    assert not any("partial" in x["Key"] for x in s3.list_objects_v2(Bucket="scans")["Contents"])


def test_mistakes(s3, study):
    for words, message in (
        (("ingest", study.root, "s3://absent/store"), "s3://absent"),
        (("run", "s3://scans/nothing", study.out, "--atlas", study.atlas), "not a scan store"),
        (("run", study.root, "s3://scans/out", "--atlas", study.atlas), "Give a folder"),
    ):
        done = cli(*words, cwd=study.folder)
        assert done.returncode and message in done.stderr


def test_a_folder_marker_is_no_other_thing(s3, study):
    s3.put_object(Bucket="scans", Key="study one/store.zarr/", Body=b"")
    assert gpufc.ingest(study.root, URL, workers=1).ok == study.run(input=URL).ok == 1


def test_a_slow_service_is_given_time_and_then_named(s3, monkeypatch):
    from gpufc.store.zarr import s3 as module

    assert module._bucket("scans", ()).client_options["timeout"] == "10m"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{silent.getsockname()[1]}")
        monkeypatch.setattr(module, "_REQUEST_TIME", timedelta(milliseconds=50))
        with pytest.raises(gpufc.GpufcError, match="took too long"):
            module.S3Location(URL).put(b"content")
