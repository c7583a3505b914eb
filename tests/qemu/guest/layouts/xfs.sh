# shellcheck shell=sh
prepare() {
    # Python's pre-dependencies are three deep.
    install_extra xfs || install_extra xfs
    add_modules xfs crc32c_generic
    echo '/dev/vda / xfs defaults 0 0' >/etc/fstab
}

lay_out() {
    mkfs.xfs -q "$2"
    mount "$2" /mnt
    cp -a "$1/." /mnt
    umount /mnt
}
