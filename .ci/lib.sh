# shellcheck shell=bash
# Installers shared by .ci/run and the suites. Each does nothing when all is in place.

apt_install() {
    local missing=() package
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Installs into a virtual environment under target/, and puts that on the PATH.
pip_install() {
    local venv=$PWD/target/ci-venv
    [[ -x $venv/bin/pip ]] || python3 -m venv "$venv"
    "$venv/bin/pip" install -q --disable-pip-version-check "$@"
    export PATH=$venv/bin:$PATH
}
