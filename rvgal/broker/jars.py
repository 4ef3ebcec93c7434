"""Java, and Apache Kafka's jars, which Maven fetches once into the user's cache."""

import os
import re
import shutil
import subprocess
from functools import cache
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory

from filelock import FileLock

from rvgal_model.errors import RvgalError

KAFKA_VERSION = "4.4.0"
MIN_JAVA = 17
FETCH_SECONDS = 900

_COPY_GOAL = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
_POM = f"""\
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>rvgal</groupId><artifactId>local-broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""


def unavailable_reason() -> str | None:
    """Why Apache Kafka cannot run on this machine, or None if it can."""
    if os.name != "posix":
        return "The local broker needs Linux or macOS; on Windows, use WSL."
    java = shutil.which("java")
    if java is None:
        return f"Java is not on the PATH. Install Java {MIN_JAVA} or later."
    if _java_version(java) < MIN_JAVA:
        return f"{java} is not a working Java {MIN_JAVA} or later. Install one, and put it first on the PATH."
    if not _jar_folder().is_dir() and shutil.which("mvn") is None:
        return "Maven (mvn) is not on the PATH. Install it: it fetches Apache Kafka the first time."
    return None


def class_path() -> str:
    """The class path of the broker, fetching its jars if need be."""
    if reason := unavailable_reason():
        raise RvgalError(f"Cannot run Apache Kafka here. {reason}")
    folder = _jar_folder()
    if not folder.is_dir():
        try:
            folder.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(f"{folder}.lock"):
                if not folder.is_dir():
                    _fetch(folder)
        except OSError as error:
            raise RvgalError(
                f"Cannot keep Kafka's jars in {folder}: {error.strerror}. Set XDG_CACHE_HOME to a writable folder."
            ) from None
    return str(folder / "*")


def _jar_folder() -> Path:
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
    return root / "rvgal" / f"kafka-{KAFKA_VERSION}-{sha256(_POM.encode()).hexdigest()[:8]}"


@cache
def _java_version(java: str) -> int:
    try:
        output = subprocess.run([java, "-version"], capture_output=True, text=True, timeout=60).stderr
    except (OSError, subprocess.TimeoutExpired):
        return 0
    version = re.search(r'version "(\d+)', output)
    return int(version[1]) if version else 0


def _fetch(folder: Path) -> None:
    """The folder appears whole or not at all, so an interrupted fetch is simply repeated."""
    with TemporaryDirectory(dir=folder.parent) as work:
        Path(work, "pom.xml").write_text(_POM, encoding="utf-8")
        command = ["mvn", "--batch-mode", "--quiet", _COPY_GOAL, "-DoutputDirectory=jars"]
        remedy = "Check the network, and any proxy or mirror in Maven's settings.xml."
        try:
            maven = subprocess.run(command, cwd=work, capture_output=True, text=True, timeout=FETCH_SECONDS)
        except subprocess.TimeoutExpired:
            raise RvgalError(f"Maven did not fetch Apache Kafka within {FETCH_SECONDS} s. {remedy}") from None
        if maven.returncode != 0:
            first_line = (maven.stdout + maven.stderr).strip().partition("\n")[0]
            raise RvgalError(f"Maven could not fetch Apache Kafka {KAFKA_VERSION}. {remedy}\n{first_line}")
        Path(work, "jars").rename(folder)
