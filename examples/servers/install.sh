#!/usr/bin/env bash
# Installs what Debian 12 lacks, where the cluster files look for it: the client libraries for NATS and
# beanstalkd, each NAME=VERSION from conda-forge, and each NAME/SUITE from a later Debian, without its
# dependencies. The place is fixed, so that stored failures replay.
set -euo pipefail
place=/var/tmp/misrule-servers

if [[ ! -d $place/python/nats || ! -d $place/python/greenstalk ]]; then
    python3 -m venv "$place/pip"
    "$place/pip/bin/pip" install --quiet --upgrade --no-compile --target "$place/python" nats-py==2.17.0 greenstalk==2.1.1
    /usr/bin/python3 -m compileall -q "$place/python"
fi

from_conda() {
    [[ -d $place/$1-$2/bin ]] && return
    command -v micromamba >/dev/null || { echo "$1 $2 comes from conda-forge; install micromamba" >&2; exit 1; }
    micromamba create --quiet --yes --prefix "$place/$1-$2" --channel conda-forge "$1=$2"
}

# With lists of its own, so that the host's packages stay as they are.
from_debian() {
    [[ -d $place/$1-$2 ]] && return
    local own=$place/apt-$2 mirror
    local apt=(apt-get -qq -o "Dir::Etc::SourceList=$own/sources.list" -o Dir::Etc::SourceParts=/dev/null
        -o "Dir::State::Lists=$own/lists" -o Dir::State::status=/dev/null -o "Dir::Cache=$own" -o "APT::Sandbox::User=$(id -un)")
    mkdir -p "$own/lists/partial"
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
    [[ -n $mirror ]] || { echo "$1 comes from Debian's $2, and apt knows no mirror of Debian" >&2; exit 1; }
    echo "deb $mirror $2 main" > "$own/sources.list"
    "${apt[@]}" update
    (cd "$own" && "${apt[@]}" download "$1" && dpkg-deb --extract "$1"_*.deb "$place/$1-$2")
}

for release in "$@"; do
    if [[ $release == */* ]]; then
        from_debian "${release%/*}" "${release#*/}"
    else
        from_conda "${release%=*}" "${release#*=}"
    fi
done
