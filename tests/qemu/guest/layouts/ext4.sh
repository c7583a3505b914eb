# shellcheck shell=sh
# The system's image has this layout already, so there is no lay_out.
prepare() {
    echo '/dev/root / ext4 defaults 0 0' >/etc/fstab
}
