# shellcheck shell=sh disable=SC2154 # The initramfs's init sets the variables.
# initramfs-tools sources this for boot=server. It mounts the root from a server.
mountroot() {
    if [ -e /sys/class/net/eth0 ]; then
        ipconfig 10.0.2.15::10.0.2.2:255.255.255.0::eth0:none
        delay=$(sed -n 's/.*guest.delay=\([^ ]*\).*/\1/p' /proc/cmdline)
        [ -z "$delay" ] || tc qdisc add dev eth0 root netem delay "$delay"
    fi
    [ "$ROOT" != /dev/nbd0 ] || nbd-client 10.0.2.2 /dev/nbd0 -name root
    # shellcheck disable=SC2086 # It has `-o` and the options.
    mount -t "$ROOTFSTYPE" $ROOTFLAGS "$ROOT" "$rootmnt"
    head -n 1 /proc/stat >/run/stat-at-mount
    if grep -q guest.kill_server /proc/cmdline; then
        (sleep 1.5; echo 'server: away for 10') &
    fi
}
