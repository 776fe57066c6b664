#!/bin/sh
# Installs or upgrades plantwatch from this folder, with no network.
#
#   ./install.sh              install, or upgrade and keep the present release as `previous`
#   ./install.sh rollback     swap back to `previous`
#
# PYTHON names the interpreter. ROOT installs under another folder, with no user and no systemd
# unless SYSTEMCTL names a command for it. An agent that was stopped or disabled stays so.
#
# A bundle's `site` folder goes into /etc/plantwatch. The files that it replaces are kept with the
# release that ran them, and come back with it.
set -eu
umask 022

here=$(cd "$(dirname "$0")" && pwd)
root=${ROOT:-}
python=${PYTHON:-python3}
prefix=$root/opt/plantwatch
config=$root/etc/plantwatch
state=$root/var/lib/plantwatch
checkpoint=$state/checkpoint.msgpack
deployed=$state/deployed
replacing=$prefix/replacing # the site's files as they were, while a switch is under way
systemctl=${SYSTEMCTL:-}
if [ -z "$root" ] && [ -d /run/systemd/system ]; then systemctl=systemctl; fi

fail() {
    echo "install.sh: $*" >&2
    exit 2
}

point() { # link, target: in one rename, so that a power cut leaves the old link or the new
    ln -sfn "$2" "$1.new"
    mv -T "$1.new" "$1"
}

meant_to_run() { # an operator's stop stands; an agent that keeps failing is what an upgrade mends
    [ -n "$systemctl" ] || return 1
    [ -f "$config/site.toml" ] || [ -f "$site/site.toml" ] || return 1
    [ -n "$old" ] || return 0
    if doing=$("$systemctl" is-active plantwatch); then return 0; fi
    case $doing in
    activating) return 0 ;;
    failed) "$systemctl" is-enabled --quiet plantwatch ;;
    *) return 1 ;;
    esac
}

format_of() { # checkpoint; its version is the value of its first key
    od -An -j9 -N1 -tu1 "$1" 2>/dev/null | tr -d ' ' | grep . || echo 0
}

copy() { # from, to; the service owns the state folder, so no link in it is followed
    cp -Pp --remove-destination "$1" "$2.new" && mv -T "$2.new" "$2"
}

resume_for() { # release; one that cannot read the checkpoint gets back the last that it wrote
    kept=$1/checkpoint.msgpack
    [ -f "$kept" ] && [ "$(format_of "$checkpoint")" -gt "$(format_of "$kept")" ] || return 0
    copy "$checkpoint" "$checkpoint.newer" && copy "$kept" "$checkpoint" || return 0
    echo "$(basename "$1") resumes from its own last checkpoint; the later one is $checkpoint.newer"
}

record_format_of() { # folder of deployments
    sed -n 's/^{"version":\([0-9]*\).*/\1/p' "$1/record.json" 2>/dev/null | grep . || echo 0
}

keep_state_for() { # release
    [ ! -f "$checkpoint" ] || copy "$checkpoint" "$1/checkpoint.msgpack" || true
    rm -rf "$1/deployed"
    [ ! -d "$deployed" ] || cp -a "$deployed" "$1/deployed" || rm -rf "$1/deployed"
}

deployments_for() { # release; one that cannot read their record gets back those that it had
    source=$(ls -d "$1"/lib/*/site-packages/edge_agent/deploy 2>/dev/null) || return 0
    reads=$(sed -n 's/^FORMAT_VERSION = //p' "$source/record.py" 2>/dev/null | grep .) || reads=1
    [ "$(record_format_of "$deployed")" -gt "$reads" ] || return 0
    rm -rf "$deployed.newer" && mv -T "$deployed" "$deployed.newer" || return 0
    [ ! -d "$1/deployed" ] || cp -aT "$1/deployed" "$deployed" || true
    echo "$(basename "$1") has the deployed assets that it last had; the later ones are in $deployed.newer"
}

files_in() { # folder, which may be absent
    [ ! -d "$1" ] || (cd "$1" && find . -type f | sed 's,^\./,,')
}

put_site() ( # from, to; each file in one rename, and readable by the service alone
    umask 027
    files_in "$1" | while IFS= read -r file; do
        mkdir -p "$(dirname "$2/$file")" && cat "$1/$file" >"$2/$file.new" || exit 1
        if [ -z "$root" ]; then
            part=$file.new
            while [ "$part" != . ]; do chgrp plantwatch "$2/$part" && part=$(dirname "$part") || exit 1; done
        fi
        sync "$2/$file.new" && mv -T "$2/$file.new" "$2/$file" || exit 1
    done
)

replace_site() { # with the files in $site
    rm -rf "$replacing.new" && mkdir -m 700 "$replacing.new" || return 1
    files_in "$site" | while IFS= read -r file; do
        [ -f "$config/$file" ] && ! cmp -s "$site/$file" "$config/$file" || continue
        mkdir -p "$(dirname "$replacing.new/$file")" && cp "$config/$file" "$replacing.new/$file" || exit 1
    done || return 1
    sync && mv -T "$replacing.new" "$replacing" && put_site "$site" "$config"
}

restore_site() { # after a switch that failed, or that a power cut ended
    put_site "$replacing" "$config" && rm -rf "$replacing"
}

keep_replaced_site() { # folder to keep it in
    rm -rf "$1" && mv -T "$replacing" "$1"
    [ -z "$(files_in "$1")" ] || echo "the files that were replaced in $config are kept in $1"
}

start() { # release; fails if the agent is meant to run and does not get through its first cycle
    point "$prefix/current" "$1"
    cp "$1/plantwatch.service" "$root/etc/systemd/system/"
    resume_for "$1"
    deployments_for "$1"
    [ -n "$systemctl" ] || return 0
    "$systemctl" daemon-reload
    [ -n "$running" ] || return 0
    [ -n "$old" ] || "$systemctl" enable --quiet plantwatch
    "$systemctl" restart plantwatch
}

would_forget_a_trip() { # release; the first one does not read the record of trips
    grep -qs '"cause"' "$state/trips.json" &&
        ! ls "$1"/lib/*/site-packages/edge_agent/state/trips.py >/dev/null 2>&1
}

switch_to() { # release; $site is the folder of the files that come with it, if there are any
    ! would_forget_a_trip "$1" ||
        fail "a controller has tripped, which $(basename "$1") would forget; withdraw its permissive first"
    old=$(readlink "$prefix/current" || true)
    running=
    if meant_to_run; then running=yes; fi
    if [ -n "$old" ] && [ "$old" != "$1" ]; then
        [ -z "$running" ] || "$systemctl" stop plantwatch || true
        keep_state_for "$old"
    fi
    if ! { replace_site && start "$1"; }; then
        [ -z "$old" ] || [ -z "$running" ] || "$systemctl" stop plantwatch || true
        restore_site || true
        [ -z "$old" ] || start "$old" || true
        [ -n "$old" ] && [ "$old" != "$1" ] || fail "the agent did not start; see journalctl -u plantwatch"
        fail "$(basename "$1") did not start, so $(basename "$old") is back; see journalctl -u plantwatch"
    fi
    if [ -n "$old" ] && [ "$old" != "$1" ]; then
        keep_replaced_site "$old/site"
        point "$prefix/previous" "$old"
    elif [ -n "$(files_in "$replacing")" ]; then
        keep_replaced_site "$prefix/replaced"
    else
        rm -rf "$replacing"
    fi
    echo "plantwatch $(basename "$1") is installed"
    [ -n "$running" ] || [ -z "$systemctl" ] || [ ! -f "$config/site.toml" ] ||
        echo "the agent was not running, and stays stopped; to start it: systemctl enable --now plantwatch"
}

accepts_site() ( # release; with the service's environment, and as its user
    folder=$config
    if [ -d "$site" ]; then # tried in a copy, among the keys and passwords that the gateway has
        folder=$config.new
        trap 'rm -rf "$config.new"' EXIT
        rm -rf "$folder" && cp -a "$config/." "$folder" && put_site "$site" "$folder" || exit 1
    fi
    [ -f "$folder/site.toml" ] || exit 0
    if [ -f "$config/environment" ]; then
        while IFS= read -r line || [ -n "$line" ]; do
            case $line in [A-Za-z_]*=*) export "${line?}" ;; esac
        done <"$config/environment"
    fi
    set -- "$1/bin/plantwatch" check "$folder/site.toml"
    if [ -z "$root" ]; then set -- runuser -u plantwatch -- "$@"; fi
    cd / && "$@" >/dev/null
)

lay_out() {
    mkdir -p "$prefix/releases" "$root/etc/systemd/system" "$root/usr/local/bin"
    [ -d "$config" ] || { mkdir -p "$config" && chmod 750 "$config"; }
    [ -d "$state" ] || { mkdir -p "$state" && chmod 750 "$state"; }
    # So that a site file's default state_dir, beside it, is somewhere that the service may write.
    [ -e "$config/state" ] || ln -sfn "$state" "$config/state"
    ln -sfn "$prefix/current/bin/plantwatch" "$root/usr/local/bin/plantwatch"
    [ -z "$root" ] || return 0
    getent group dialout >/dev/null || groupadd --system dialout
    id plantwatch >/dev/null 2>&1 ||
        useradd --system --user-group --home-dir "$state" --shell /usr/sbin/nologin plantwatch
    chgrp plantwatch "$config"
    chown plantwatch:plantwatch "$state"
}

build() { # release; the unit goes in last, and marks it as whole
    [ ! -f "$1/plantwatch.service" ] || return 0
    rm -rf "$1"
    "$python" -m venv --without-pip "$1"
    "$1/bin/python" "$(ls "$here"/wheels/pip-*.whl)/pip" --isolated install --quiet --no-index \
        --disable-pip-version-check --no-cache-dir --find-links "$here/wheels" \
        "$(cat "$here/REQUIREMENT")"
    sync
    cp "$here/plantwatch.service" "$1/"
}

install_release() {
    (cd "$here" && sha256sum --quiet -c SHA256SUMS) || fail "the bundle is damaged; copy it again"
    read -r name arch version <"$here/RELEASE"
    [ "$(uname -m)" = "$arch" ] || fail "this bundle is for $arch, and this machine is $(uname -m)"
    found=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])') || found=none
    [ "$found" = "$version" ] ||
        fail "this bundle is for Python $version, and $python is $found; set PYTHON, or bundle with --python"
    lay_out
    release=$prefix/releases/$name
    site=$here/site
    build "$release"
    accepts_site "$release" || fail "$name does not accept the site file, so nothing was switched"
    switch_to "$release"
    for other in "$prefix"/releases/*; do
        [ "$other" = "$release" ] || [ "$other" = "$(readlink "$prefix/previous")" ] || rm -rf "$other"
    done
    [ -f "$config/site.toml" ] ||
        echo "next: write $config/site.toml, then run: systemctl enable --now plantwatch"
}

[ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "run this as root"
restore_site
case ${1:-install} in
install) install_release ;;
rollback)
    previous=$(readlink "$prefix/previous") || fail "there is no previous release"
    site=$previous/site
    accepts_site "$previous" || fail "$(basename "$previous") does not accept the site file, so nothing was switched"
    switch_to "$previous"
    ;;
*) fail "usage: install.sh [install|rollback]" ;;
esac
