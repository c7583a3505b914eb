# shellcheck shell=sh
# Steps that turn the Debian tree into one kind of system. They run in a chroot of the image.

# The initramfs is built once, afterwards.
export INITRD=No

install_extra() {
    # A second pass takes those whose pre-dependencies the first one has configured.
    dpkg --install /var/cache/extras/"$1"/*.deb || dpkg --install /var/cache/extras/"$1"/*.deb
}

add_modules() {
    printf '%s\n' "$@" >>/etc/initramfs-tools/modules
}

keep_kernel() {
    for path in /boot/*-*-amd64 /usr/lib/modules/*; do
        case $path in
        *[-/]"$1".*) ;;
        *) rm -r "$path" ;;
        esac
    done
}

use_initramfs_tools() {
    add_modules virtio_pci virtio_blk ext4 crc32c_generic
}

remove_initramfs_tools() {
    dpkg --purge --force-depends initramfs-tools initramfs-tools-core
}

# use_dracut MODULES: with these dracut modules beside the essential ones.
use_dracut() {
    remove_initramfs_tools
    install_extra dracut
    unwanted='i18n terminfo btrfs crypt dm lvm mdraid nvdimm resume qemu virtiofs lunmask biosdevname'
    [ -n "$1" ] || unwanted="$unwanted systemd systemd-initrd dracut-systemd"
    cat >/etc/dracut.conf.d/guest.conf <<CONF
add_dracutmodules+=" $1 "
omit_dracutmodules+=" $unwanted "
drivers+=" virtio_pci virtio_blk "
filesystems+=" ext4 "
hostonly=no
do_strip=no
compress="zstd -1"
CONF
}

use_no_initramfs() {
    remove_initramfs_tools
    rm /boot/initrd.img-*
}
