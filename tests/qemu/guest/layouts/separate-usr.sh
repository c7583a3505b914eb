# shellcheck shell=sh
prepare() {
    cat >/etc/fstab <<FSTAB
/dev/vda1 /    ext4 defaults 0 0
/dev/vda2 /usr ext4 defaults 0 0
FSTAB
}

lay_out() {
    printf '1M,1023M\n1024M,\n' | sfdisk --quiet "$2"
    mkfs.ext4 -qF -E offset=$((1024 << 20)) -d "$1/usr" "$2" 1024M
    find "$1/usr" -mindepth 1 -delete
    mkfs.ext4 -qF -E offset=$((1 << 20)),nodiscard -d "$1" "$2" 1023M
}
