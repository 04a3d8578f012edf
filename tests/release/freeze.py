"""Write a release's folder in frozen/ from its own code. Never run it on later code.

mkdir ../old && git archive c2df464 mslt_xr | tar -x -C ../old
PYTHONPATH=../old:. python -P -m tests.release.freeze c2df464
"""

import inspect
import json
import sys
from contextlib import chdir
from pathlib import Path

import mslt_xr as mx
from tests.release import interface, results
from tests.release.programs import RELEASES
from tests.release.programs.second import files


def main(release):
    if Path(mx.__file__).resolve().is_relative_to(Path(__file__).parents[2]):
        raise SystemExit(f"{mx.__file__} is today's code, and not {release}.")

    names = {
        name: interface.arguments_of(item) if inspect.isfunction(item) else None
        for name, item in interface.public_names().items()
    }
    commands = {name: interface.flags_of(interface.find_command(name)) for name in interface.jobs()}
    text = json.dumps({"names": names, "commands": commands}, indent=1)
    (results.FROZEN / release / "interface.json").write_text(text + "\n", encoding="utf-8")

    if "files" in RELEASES[release]:
        files.FILES.mkdir()
        with chdir(files.FILES):
            files.write_files()
    for group, programs in RELEASES[release].items():
        described = {name: results.run(program) for name, program in programs().items()}
        results.write_frozen(f"{release}/{group}", described)


if __name__ == "__main__":
    main(sys.argv[1])
