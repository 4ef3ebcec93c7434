"""The bundled studies through Kafka, held against NUTS."""

import json

import pytest

import rvgal
from rvgal_model.spec import load_model
from rvgal_producer.producer import Producer
from tests.support import run_rvgal, wait_until
from tests.support.cases import EPILEPSY, SIX_CITY
from tests.support.workers import WorkerProcess, WorkerThread, await_fit, published, run_until_killed, sharing


def await_rows(kafka, spec, count):
    wait_until(lambda: (published(kafka, spec.name) or {}).get("observations") == count, f"{count} rows count")


@pytest.mark.parametrize(("case", "visit", "groups"), [(SIX_CITY, "age", 537), (EPILEPSY, "visit", 59)])
def test_one_row_a_record_visit_by_visit(kafka, case, visit, groups):
    spec, frame, sent = load_model(case.model), case.frame(), 0
    with WorkerThread(kafka, spec), Producer(spec, kafka) as producer:
        for _, rows in frame.groupby(visit):
            receipt = producer.send(rows)
            assert receipt.records == receipt.rows
            producer.flush()
            await_rows(kafka, spec, sent := sent + len(rows))
        found = await_fit(kafka, spec, frame)
    case.assert_matches(found)
    assert found["groups"] == groups


@pytest.mark.parametrize("kafka", [6], indirect=True)
def test_three_workers_on_six_partitions_in_file_order(kafka):
    spec, frame = load_model(SIX_CITY.model), SIX_CITY.frame()
    with sharing(3, kafka, spec) as workers, Producer(spec, kafka) as producer:
        for end in range(400, len(frame) + 400, 400):
            producer.send(frame[end - 400 : end])
            producer.flush()
            await_rows(kafka, spec, min(end, len(frame)))
        SIX_CITY.assert_matches(await_fit(kafka, spec, frame))
        assert [len(worker.partitions) for worker in workers] == [2, 2, 2]
        rows = [worker.metric("rows_total", model=spec.name) for worker in workers]
        assert min(rows) > 500


def test_killed_in_mid_stream_and_restarted(kafka, tmp_path):
    spec = load_model(SIX_CITY.model)
    with Producer(spec, kafka) as producer:
        producer.send_file(SIX_CITY.data)
    run_until_killed(kafka, SIX_CITY.model, tmp_path / "1.log")
    assert 0 < published(kafka, spec.name)["observations"] < 2148
    with WorkerProcess(kafka, SIX_CITY.model, tmp_path / "2.log", "--exit-when-idle") as second:
        assert second.wait() == 0
    shown = json.loads(run_rvgal("show", spec.name, "--json", kafka=kafka).stdout)
    SIX_CITY.assert_matches(shown)
    assert shown["settled"]
    assert shown["digest"] == rvgal.Model(spec).update(SIX_CITY.data).summary().to_dict()["digest"]
