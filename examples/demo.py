"""Run the README's commands, from an invented survey to build/demo/report.html."""

import shlex
import subprocess
import sys
from pathlib import Path

COMMANDS = [
    "example survey -o survey.csv",
    'fit survey.csv -o fit.nc --formula "age + sex" --at "age=65:109,110+" '
    "--move healthy disabled --move disabled healthy --move healthy dead --move disabled dead "
    "--weights weight --cluster psu --survey-strata stratum",
    "build fit.nc -o table.nc --model continuous_time --entry-age 65 --draws 200 --seed 1",
    "report table.nc -o report.html",
]

folder = Path("build", "demo")
folder.mkdir(parents=True, exist_ok=True)
for command in COMMANDS:
    print(f"\n> mslt-xr {command}", flush=True)
    subprocess.run([sys.executable, "-m", "mslt_xr", *shlex.split(command)], cwd=folder, check=True)
print(f"\nOpen {folder / 'report.html'}")
