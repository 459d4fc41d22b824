#!/usr/bin/env bash
# Build the Dockerfile, and run the demo and two fits in it: on threads and on Ray, as any user, with a read-only root.
#
#   tests/image.sh prepare   fetches what the build needs. With Docker, that is the build itself
#   tests/image.sh run       needs no network
#
# Without a Docker engine it uses buildah, as root, on a stand-in for the base image that debootstrap makes.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$PWD/.venv/image
image=raybary:test

has_docker() { docker info >/dev/null 2>&1; }
tool() { buildah --root "$work/storage" --runroot "$work/state" --storage-driver vfs "$@"; }

prepare() {
    if has_docker; then
        docker build --tag $image .
        return
    fi
    mkdir -p "$work"
    if [[ ! -e $work/base/etc/pip.conf ]]; then
        debootstrap --variant=minbase --include=python3,python3-pip,python-is-python3 bookworm "$work/base" ${DEBIAN_MIRROR:-}
        rm "$work"/base/usr/lib/python3*/EXTERNALLY-MANAGED
        printf '[global]\nno-index = true\nfind-links = /wheels\n' >"$work/base/etc/pip.conf"
    fi
    mkdir -p "$work/base/wheels"
    .venv/bin/python -m pip wheel --quiet --wheel-dir "$work/wheels" '.[s3,netcdf,zarr,numpyro,stan]' hatchling "$(grep -o 'ray==[0-9.]*' Dockerfile)"
    rm "$work"/wheels/raybary-*
}

build_with_buildah() {
    tool rm --all >/dev/null
    tool rmi --all --force >/dev/null
    base=$(tool from scratch)
    tool add --quiet "$base" "$work/base" /
    tool config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/bin "$base"
    tool commit --quiet --rm "$base" "docker.io/library/$(sed -n 's/^FROM //p' Dockerfile)"
    tool build --quiet --pull-never --isolation chroot --volume "$work/wheels:/wheels:ro" --tag $image .
    container=$(tool from --pull-never $image)
    root=$(tool mount "$container")
    mkdir -p "$root/data"
    read -ra variables <<<"$(tool inspect --format '{{range .OCIv1.Config.Env}}{{.}} {{end}}' "$container")"
}

# Run raybary as this user, with $folder as /data and nothing else writable but /tmp.
inside() {
    if has_docker; then
        docker run --rm --network none --read-only --user "$1" --volume "$folder:/data" --workdir /data $image "${@:2}"
        return
    fi
    # `buildah run` has no read-only root.
    unshare --mount bash -ec '
        mount --bind -o ro "$0" "$0"
        for shared in proc sys dev; do mount --rbind /$shared "$0/$shared"; done
        mount -t tmpfs none "$0/tmp"
        mount --bind "$1" "$0/data"
        exec chroot --userspec "$2" "$0" env -i --chdir /data "${@:3}"
    ' "$root" "$folder" "$1" "${variables[@]}" raybary "${@:2}"
}

run() {
    has_docker || build_with_buildah
    folder=$(mktemp -d)
    trap 'rm -rf "$folder"' EXIT
    caller=$(id -u):$(id -g)
    [[ $caller != 0:* ]] || { caller=4321:4321 && chown $caller "$folder"; }
    chmod 755 "$folder"
    cp -r examples/randhie/subsets "$folder"
    demo=(combine 'subsets/*.csv' --likelihood powered --no-progress)

    for backend in threads ray; do
        inside $caller "${demo[@]}" --backend $backend --out $backend | tee "$folder/summary"
        grep -q 'Correction: stored' "$folder/summary"
        [[ $(stat -c %u:%g "$folder/$backend/run.json") == "$caller" ]]
    done
    cmp "$folder"/{threads,ray}/points.parquet
    inside $caller export threads draws.png
    [[ -s $folder/draws.png ]]

    inside $caller fit /opt/raybary/numpyro_model.py '/opt/raybary/data/*.parquet' --backend ray --out fitted --no-progress |
        tee "$folder/summary"
    grep -q '^1,000 draws' "$folder/summary"
    echo 'data { int N; vector[N] y; } parameters { real mu; } model { y ~ normal(mu, 1); }' >"$folder/model.stan"
    echo '{"N": 4, "y": [1, 2, 3, 6]}' >"$folder/data.json"
    inside $caller fit model.stan data.json --parts 2 --no-progress | tee "$folder/summary"
    grep -Eq '^mu +(2\.9|3\.0)' "$folder/summary"

    status=0
    inside 4322:4322 "${demo[@]}" --out stranger 2>"$folder/error" || status=$?
    [[ $status == 2 ]]
    grep -e --user "$folder/error"
    echo "The image works."
}

"$1"
