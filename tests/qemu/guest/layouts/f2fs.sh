# shellcheck shell=sh
prepare() {
    install_extra f2fs
    add_modules f2fs crc32_generic
    echo '/dev/vda / f2fs defaults 0 0' >/etc/fstab
}

lay_out() {
    mkfs.f2fs -q "$2"
    # Or the new mount would show inside the tree that is being copied.
    mount --make-private "$1"
    mount "$2" /opt
    cp -a "$1/." /opt
    umount /opt
}
