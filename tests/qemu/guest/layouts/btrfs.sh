# shellcheck shell=sh
prepare() {
    install_extra btrfs
    add_modules btrfs
    cat >/etc/fstab <<FSTAB
/dev/vda /     btrfs subvol=@     0 0
/dev/vda /home btrfs subvol=@home 0 0
FSTAB
}

lay_out() {
    mkfs.btrfs -q "$2"
    mount "$2" /mnt
    btrfs subvolume create /mnt/@
    btrfs subvolume create /mnt/@home
    cp -a "$1/home/." /mnt/@home
    find "$1/home" -mindepth 1 -delete
    cp -a "$1/." /mnt/@
    umount /mnt
}
