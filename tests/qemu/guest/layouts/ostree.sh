# shellcheck shell=sh
prepare() {
    install_extra ostree
    : >/etc/fstab
    mkdir -p /usr/lib/ostree
    printf '[composefs]\nenabled = yes\n' >/usr/lib/ostree/prepare-root.conf
    cat >/etc/dracut.conf.d/ostree.conf <<'CONF'
add_dracutmodules+=" ostree "
filesystems+=" erofs overlay "
drivers+=" loop "
CONF
}

# It deploys the commit `old`. In `new`, systemd and its libraries are other objects.
lay_out() {
    mkfs.ext4 -qF -b 4096 "$2"
    mount -o loop,nobarrier "$2" "$1/mnt"
    mount -t proc proc "$1/proc"
    chroot "$1" sh -eu <<'INSIDE'
    mkdir /commit
    cd /commit
    mkdir boot dev proc run sys sysroot tmp var
    cp -a /bin /lib /lib64 /sbin .
    cp -al /usr .
    cp -a /etc usr/etc
    ln -s sysroot/ostree ostree
    modules=$(echo usr/lib/modules/*)
    cp --remove-destination /boot/vmlinuz-* "$modules/vmlinuz"
    cp /boot/initrd.img-* "$modules/initramfs.img"
    ostree admin init-fs --modern /mnt
    ostree admin stateroot-init --sysroot /mnt debian
    ostree config --repo /mnt/ostree/repo set sysroot.bootloader none
    commit() { ostree commit --repo /mnt/ostree/repo --fsync=false --bootable --branch "$1" .; }
    commit old
    for file in usr/lib/systemd/systemd usr/lib/*/systemd/*.so; do echo >>"$file"; done
    commit new
    ostree admin deploy --sysroot /mnt --os debian old
    mkdir -p /mnt/ostree/deploy/debian/var/lib /mnt/ostree/deploy/debian/var/log
    grep -ho 'ostree=[^ ]*' /mnt/boot/loader/entries/*.conf >/mnt/arguments
INSIDE
    umount "$1/proc" "$1/mnt"
}
