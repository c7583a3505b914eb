# shellcheck shell=sh
prepare() {
    install_extra selinux
    echo '/dev/root / ext4 defaults 0 0' >/etc/fstab
    sed -i 's/^SELINUX=.*/SELINUX=enforcing/' /etc/selinux/config
}

lay_out() {
    chroot "$1" setfiles -F /etc/selinux/default/contexts/files/file_contexts /
    # In their own domains, these could not report to the harness.
    chroot "$1" chcon system_u:object_r:bin_t:s0 /usr/bin/journalctl /usr/bin/dmesg
    rm -f "$1/.autorelabel"
    mkfs.ext4 -qF -b 4096 -d "$1" "$2"
    # mkfs leaves the top directory's attributes out.
    debugfs -w -R 'ea_set / security.selinux system_u:object_r:root_t:s0' "$2"
}
