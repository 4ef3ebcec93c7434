from rvgal_model.spec import load_model
from rvgal_producer.producer import Producer
from tests.kafka import foreign_client
from tests.support.cases import EPILEPSY
from tests.support.workers import published, run_until_idle


def test_another_client_feeds_a_worker_and_reads_its_posterior(kafka):
    spec, frame = load_model(EPILEPSY.model), EPILEPSY.frame()
    last = frame.visit == frame.visit.max()
    observations = [
        {"model": "epilepsy", "by": "", "group": str(patient), "id": "early", "action": "UPSERT", "labels": {}}
        | {"numbers": rows.drop(columns="patient").astype(float).to_dict("list")}
        for patient, rows in frame[~last].groupby("patient")
    ]
    foreign_client.produce(kafka.bootstrap_servers, kafka.topic_prefix, observations)
    with Producer(spec, kafka) as producer:  # these join their groups only if both clients place keys alike
        producer.send(frame[last])
    run_until_idle(kafka, spec)
    posterior = foreign_client.read_posterior(kafka.bootstrap_servers, kafka.topic_prefix, "epilepsy")
    EPILEPSY.assert_matches(posterior)
    assert (posterior["groups"], posterior["settled"]) == (59, True)
    assert posterior["digest"] == published(kafka, "epilepsy")["digest"]
