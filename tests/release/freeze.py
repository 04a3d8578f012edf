"""Write the files in frozen/ from the first release. Never run it on later code.

mkdir ../first && git archive d9baaff mslt_xr | tar -x -C ../first
PYTHONPATH=../first:. python -P -m tests.release.freeze
"""

import inspect
import json

import mslt_xr as mx
from tests.release import interface, results
from tests.release.programs import GROUPS


def main():
    if "continuous_time" in mx.__all__:
        raise SystemExit(f"{mx.__file__} is not the first release.")

    names = {
        name: interface.arguments_of(item) if inspect.isfunction(item) else None
        for name, item in interface.public_names().items()
    }
    commands = {
        name: interface.flags_of(interface.find_command(name))
        for name in ["", *interface.command_group().commands]
    }
    text = json.dumps({"names": names, "commands": commands}, indent=1)
    (results.FROZEN / "interface.json").write_text(text + "\n", encoding="utf-8")

    for group, programs in GROUPS.items():
        described = {name: results.run(program) for name, program in programs().items()}
        results.write_frozen(group, described)


if __name__ == "__main__":
    main()
