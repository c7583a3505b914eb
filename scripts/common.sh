# shellcheck shell=sh
# Sourced by the scripts beside it, from the top of the tree.

PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH:/usr/sbin:/sbin

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Builds as the caller, and runs the programs as root: they mount images.
cargo_running_as_root() {
    if [ -z "${BOOTPREFETCH_BINARY:-}" ]; then
        cargo build --release --locked --package bootprefetch --target-dir target
        export BOOTPREFETCH_BINARY="$PWD/target/release/bootprefetch"
    fi
    if [ "$(id -u)" = 0 ]; then
        cargo "$@"
    else
        cargo --config "target.'cfg(unix)'.runner = ['sudo', '--preserve-env']" "$@"
    fi
}
