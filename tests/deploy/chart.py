"""Rendering the chart, and running its containers as local processes."""

import subprocess
import sysconfig
from contextlib import contextmanager
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import helm_python as helm
import yaml

from rvgal.broker import free_port
from tests.support import environment

ROOT = Path(__file__).parents[2]
CHART = ROOT / "helm" / "rvgal"
ALERTS = CHART / "files" / "alerts.yaml"
DASHBOARD = CHART / "files" / "dashboard.json"
SCRIPTS = Path(sysconfig.get_path("scripts"))


def render(values=None, name="trial"):
    """The manifests, by the name of their template."""
    with helm.Chart.load(CHART) as chart:
        chart.validate_schema(values or {})
        texts = chart.render(values or {}, name=name, namespace="clinic")
    manifests = {Path(path).stem: yaml.safe_load(text) for path, text in texts.items() if path.endswith(".yaml")}
    return {name: manifest for name, manifest in manifests.items() if manifest}


def pod_of(manifest):
    return manifest["spec"]["template"]["spec"]


def container_of(manifest):
    (container,) = pod_of(manifest)["containers"]
    return container


def variables_of(manifest):
    return {each["name"]: each.get("value", each.get("valueFrom")) for each in container_of(manifest)["env"]}


def localise(manifests, template, folder, secrets=None):
    """A container's command and environment, with its volumes made under `folder` and its server on loopback."""
    manifest, secrets = manifests[template], secrets or {}
    config_maps = {each["metadata"]["name"]: each["data"] for each in manifests.values() if each["kind"] == "ConfigMap"}
    volumes = {volume["name"]: volume for volume in pod_of(manifest)["volumes"]}
    mounts = {mount["mountPath"]: volumes[mount["name"]] for mount in container_of(manifest)["volumeMounts"]}
    for path, volume in mounts.items():
        files = config_maps[volume["configMap"]["name"]] if "configMap" in volume else {}
        files = secrets[volume["secret"]["secretName"]] if "secret" in volume else files
        _mount(folder / path.lstrip("/"), files)
    variables = {"TMPDIR": str(folder / "tmp")}
    for name, value in variables_of(manifest).items():
        if isinstance(value, dict):
            value = secrets[value["secretKeyRef"]["name"]][value["secretKeyRef"]["key"]]
        variables[name] = f"{folder}{value}" if value.startswith(tuple(mounts)) else value
    if "RVGAL_METRICS_PORT" in variables:
        variables |= {"RVGAL_METRICS_HOST": "127.0.0.1", "RVGAL_METRICS_PORT": str(free_port())}
    program, *arguments = container_of(manifest)["command"]
    return [SCRIPTS / program, *arguments], environment() | variables


def _mount(folder, files):
    """As the kubelet does: the files in a hidden folder, and a link to each."""
    (folder / "..data").mkdir(parents=True)
    for name, text in files.items():
        (folder / "..data" / name).write_text(text)
        (folder / name).symlink_to(Path("..data", name))


def run(command, env=None, cwd=None, input=None):
    result = subprocess.run(command, env=env, cwd=cwd, input=input, capture_output=True, text=True, timeout=280)
    assert result.returncode == 0, f"{command} exited with {result.returncode}:\n{result.stdout}\n{result.stderr}"
    return result


@contextmanager
def running(command, env=None):
    with subprocess.Popen(command, env=env) as process:
        try:
            yield process
        finally:
            process.kill()


def fetch(port, path):
    """The body of a successful answer from loopback, or None."""
    try:
        with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}{path}", timeout=30) as answer:
            return answer.read().decode()
    except HTTPError as error:
        assert error.code == 503, f"{path}: {error.read().decode()}"
    except OSError:
        return None
