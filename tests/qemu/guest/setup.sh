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
    # A tree for another processor has no list of its packages.
    [ -d /foreign ] || dpkg --purge --force-depends initramfs-tools initramfs-tools-core
    rm -f /usr/sbin/update-initramfs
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

# use_mkinitcpio HOOKS: the harness has put a copy in place. It expects Arch's paths and units.
use_mkinitcpio() {
    remove_initramfs_tools
    install_extra mkinitcpio
    cp /usr/bin/busybox /usr/lib/initcpio/
    for program in /usr/sbin/*; do
        [ -e "/usr/bin/${program##*/}" ] || ln --logical "$program" /usr/bin/ || true
    done
    ln -sf /usr/lib/*/libkmod.so.2 /usr/lib/
    hook=/usr/lib/initcpio/install/systemd
    grep -oE '[a-z][a-z@-]*\.service' $hook | while read -r unit; do
        [ -e "/usr/lib/systemd/system/$unit" ] || : >"/usr/lib/systemd/system/$unit"
    done
    grep -oE '/usr/lib/systemd/systemd-[a-z-]*' $hook | while read -r program; do
        [ -e "$program" ] || cp /usr/bin/true "$program"
    done
    touch /etc/udev/hwdb.bin /usr/lib/tmpfiles.d/20-systemd-stub.conf
    version=$(ls /usr/lib/modules)
    mkdir -p /etc/mkinitcpio.d
    echo "PRESETS=(default) ALL_kver=$version default_image=/boot/initrd.img-$version" \
        >/etc/mkinitcpio.d/linux.preset
    cat >/etc/mkinitcpio.conf <<CONF
MODULES=(virtio_pci virtio_blk ext4)
BINARIES=($(echo /usr/lib/*/libkmod.so.2))
HOOKS=($1)
COMPRESSION=cat
CONF
}
