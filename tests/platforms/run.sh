#!/usr/bin/env bash
# Test on another platform, from Debian on x86-64: run.sh PLATFORM [ARGUMENTS OF PYTEST]
#
# floors   every requirement at its lower bound
# newest   the newest Python and packages; needs micromamba
# windows  needs micromamba, and: apt-get install --no-install-recommends wine wine64
# arm      needs micromamba, and: apt-get install qemu-user-static libc6-arm64-cross
#
# Each is set up in build/platforms, and again if pyproject.toml changes or its folder is deleted.
set -euo pipefail
cd "$(dirname "$0")/../.."
platform=$1
shift
home=${PLATFORMS:-$PWD/build/platforms}/$platform
host=${HOST_PYTHON:-python3}
export MPLBACKEND=Agg NUMBA_CACHE_DIR=$home/kernels

conda_python() { micromamba create -q -y -p "$home" -c conda-forge "$@"; }

wheel() {
    rm -rf "$home/dist"
    "$host" -m pip wheel -q --no-deps --wheel-dir "$home/dist" .
    echo "$home"/dist/*.whl
}

# Install with this machine's pip, for a Python that runs only under emulation.
install_into() {
    "$host" -m pip install -q --no-compile --python-version 3.11 --only-binary=:all: \
        --target "$@" "$(wheel)[all]" hypothesis pytest
}

set_up_floors() {
    "$host" -m venv "$home"
    "$host" -m tests.platforms.requirements floors > "$home/floors.txt"
    # That matplotlib uses what later versions of pyparsing warn of.
    "$home/bin/pip" install -q -r "$home/floors.txt" "pyparsing<3.3"
    "$home/bin/pip" freeze > "$home/before.txt"
    "$home/bin/pip" install -q "$(wheel)[all]"
    if "$home/bin/pip" freeze | grep -vxFf - "$home/before.txt"; then
        echo "Installing the wheel replaced those packages." >&2
        exit 1
    fi
    "$home/bin/pip" install -q -c "$home/before.txt" "$(wheel)[test]"
}

set_up_newest() {
    conda_python python pip
    "$home/bin/pip" install -q "$(wheel)[test]"
}

set_up_windows() {
    # Later Pythons call functions that wine 8 lacks.
    conda_python --platform win-64 python=3.11
    install_into "$home/Lib/site-packages" --platform win_amd64 colorama tzdata
    wine wineboot -i
    wine winecfg -v win10
}

set_up_arm() {
    conda_python --platform linux-aarch64 python=3.11
    install_into "$home/lib/python3.11/site-packages" \
        --platform=manylinux{_2_28,_2_27,_2_26,2014}_aarch64
    # The tests start Python again, and this machine cannot run it without qemu.
    cat > "$home/bin/emulated" <<END
#!/bin/sh
exec qemu-aarch64-static -cpu neoverse-n1 -L /usr/aarch64-linux-gnu -0 "\$0" \\
    -E LD_LIBRARY_PATH="$home/lib" "$home/bin/python3.11" "\$@"
END
    chmod +x "$home/bin/emulated"
}

case $platform in
    floors | newest) python=("$home/bin/python") ;;
    arm) python=("$home/bin/emulated") ;;
    windows)
        python=(wine "$home/python.exe")
        export WINEPREFIX=$home/prefix WINEDEBUG=-all LANG=C.UTF-8
        export WINEDLLOVERRIDES='ucrtbase=n,b;winedbg.exe=d'
        export WINEPATH="Z:$home;Z:$home/Library/bin" NUMBA_CACHE_DIR=Z:$NUMBA_CACHE_DIR
        ;;
    *) echo "Unknown platform $platform: choose floors, newest, windows or arm." >&2; exit 2 ;;
esac

if ! cmp -s pyproject.toml "$home/ready"; then
    rm -rf "$home"
    mkdir -p "$(dirname "$home")"
    "set_up_$platform"
    cp pyproject.toml "$home/ready"
fi
# Notebooks and commands must run today's source too, not the wheel that was set up.
[ "$platform" = windows ] && export PYTHONPATH=Z:$PWD || export PYTHONPATH=$PWD
# wine needs pipes, not a terminal or a file.
"${python[@]}" -m pytest -q -p no:cacheprovider "$@" < /dev/null 2>&1 | cat
