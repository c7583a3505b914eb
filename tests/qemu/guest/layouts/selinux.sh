# shellcheck shell=sh
prepare() {
    install_extra selinux
    sed -i 's/^SELINUX=.*/SELINUX=enforcing/' /etc/selinux/config
}

lay_out() {
    chroot "$1" setfiles -F /etc/selinux/default/contexts/files/file_contexts /
    rm -f "$1/.autorelabel"
    mkfs.ext4 -qF -b 4096 -d "$1" "$2"
    # mkfs leaves the top directory's attributes out.
    debugfs -w -R 'ea_set / security.selinux system_u:object_r:root_t:s0' "$2"
}
