"""`rvgal worker`."""

import gc
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import click

from rvgal.cli.kafka_options import kafka_options
from rvgal.cli.model_options import device_option, method_options
from rvgal.cli.startup import lasting_imports

if TYPE_CHECKING:
    from rvgal import KafkaSettings
    from rvgal_model.spec import ModelSpec


def option(flag: str, **settings: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return click.option(flag, envvar="RVGAL_" + flag[2:].replace("-", "_").upper(), show_envvar=True, **settings)


def models_option(required: bool) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    text = "A model file, or a folder of them. Can be repeated."
    path = click.Path(readable=False)
    return option("--model", type=path, required=required, multiple=True, metavar="FILE_OR_DIR", help=text)


@click.command()
@models_option(required=True)
@option("--metrics-port", type=click.IntRange(1, 65535), help="Serve /metrics, /healthz and /readyz here.")
@option("--metrics-host", default="127.0.0.1", help="Their address; 0.0.0.0 in a container.")
@option("--max-series", type=click.IntRange(0), default=10_000, help="Cap on the posteriors' metric series.")
@option("--exit-when-idle", is_flag=True, help="Exit once all input is read, settled and committed.")
@option("--commit-interval", type=click.FloatRange(0.001, 60), default=0.1, help="Seconds to gather a batch.")
@option("--batch-records", type=click.IntRange(1, 1_000_000), default=10_000, help="Records in a full batch.")
@option("--rebuild", is_flag=True, help="Refit from the kept rows where a model file has changed.")
@option("--accept-lost-input", is_flag=True, help="Go on although retention removed unread input.")
@option("--log-level", type=click.Choice(["debug", "info", "warning", "error"]), default="info", help="Least shown.")
@option(
    "--log-format", type=click.Choice(["auto", "json", "console"]), default="auto", help="Auto: JSON off a terminal."
)
@device_option
@method_options
@kafka_options
def command(
    model: tuple[str, ...],
    metrics_port: int | None,
    metrics_host: str,
    log_level: str,
    log_format: str,
    override: "Callable[[ModelSpec], ModelSpec]",
    kafka: "KafkaSettings",
    **settings: Any,
) -> None:
    """Keep models' posteriors up to date from Kafka. Run several to share the partitions."""
    from rvgal_consumer.ops.logs import configure_logging, is_readable
    from rvgal_consumer.ops.process import StopSignals, failures_logged
    from rvgal_model.spec import load_models

    configure_logging(log_level, log_format)
    signals = StopSignals()  # before torch, which takes seconds to load
    with nullcontext() if is_readable(log_format) else failures_logged():
        specs = {name: override(spec) for name, spec in load_models(*model).items()}
        with lasting_imports():
            from rvgal_consumer.ops.health import serve
            from rvgal_consumer.options import WorkerOptions
            from rvgal_consumer.worker import Worker
            from rvgal_kernels.core.devices import leave_cores_free

        leave_cores_free(1)  # for librdkafka's threads
        # A batch makes many short-lived lists and no cycles; collecting as often as usual doubles its cost.
        gc.freeze()
        gc.set_threshold(200_000)
        worker = Worker(specs, kafka, WorkerOptions(**settings))
        signals.call(worker.stop)
        registry = worker.metrics.registry
        with serve(metrics_host, metrics_port, registry, worker.health) if metrics_port else nullcontext():
            worker.run()
