"""The project's requirements on other platforms: python -m tests.platforms.requirements JOB

`floors` prints each at its lower bound. `macs` asks pip what it would install on a Mac.
"""

import json
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

SETTINGS = Path(__file__).parents[2] / "pyproject.toml"
PROJECT = tomllib.loads(SETTINGS.read_text(encoding="utf-8"))["project"]
EXTRAS = Requirement(*PROJECT["optional-dependencies"]["all"]).extras
MACS = {"x86_64": "macosx_13_0_x86_64", "arm64": "macosx_14_0_arm64"}


def requirements(**platform):
    """List what `[all]` needs on a platform, by default this one."""
    extras = [text for extra in sorted(EXTRAS) for text in PROJECT["optional-dependencies"][extra]]
    for requirement in map(Requirement, PROJECT["dependencies"] + extras):
        if requirement.marker is None or requirement.marker.evaluate(platform):
            requirement.marker = None  # pip would judge it by this machine
            yield str(requirement)


def floors():
    print("\n".join(requirement.replace(">=", "==") for requirement in requirements()))


def chosen(wanted, python, *options):
    """Give the version of each package that pip would install from wheels alone."""
    with tempfile.TemporaryDirectory() as target:
        command = [sys.executable, "-m", "pip", "install", "-q", "--dry-run", "--report", "-"]
        command += ["--only-binary=:all:", "--target", target, "--python-version", python]
        report = json.loads(subprocess.check_output([*command, *options, *wanted]))
    return {item["metadata"]["name"]: item["metadata"]["version"] for item in report["install"]}


def macs():
    """See that a Mac gets the versions that this machine would.

    A user's pip takes the newest version even if it has no wheel, and then tries to compile it.
    """
    for machine, tag in MACS.items():
        wanted = list(requirements(sys_platform="darwin", platform_machine=machine))
        for python in ("3.11", "3.13"):
            newest, wheels = chosen(wanted, python), chosen(wanted, python, "--platform", tag)
            behind = {name: v for name, v in wheels.items() if newest.get(name, v) != v}
            assert not behind, f"The newest wheels for {tag} and Python {python} are {behind}."
            print(f"{tag}, Python {python}: wheels of all {len(wheels)} packages")


if __name__ == "__main__":
    {"floors": floors, "macs": macs}[sys.argv[1]]()
