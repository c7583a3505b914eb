# shellcheck shell=sh
prepare() {
    add_modules squashfs overlay
    : >/etc/fstab
    cat >/etc/initramfs-tools/scripts/local-bottom/overlay <<'HOOK'
#!/bin/sh -e
[ "$1" != prereqs ] || exit 0
mkdir -p /run/lower /run/upper
mount -o move /root /run/lower
mount -t ext4 /dev/vda2 /run/upper
mkdir -p /run/upper/files /run/upper/work
mount -t overlay -o lowerdir=/run/lower,upperdir=/run/upper/files,workdir=/run/upper/work overlay /root
HOOK
    chmod +x /etc/initramfs-tools/scripts/local-bottom/overlay
}

lay_out() {
    printf '1M,1023M\n1024M,\n' | sfdisk --quiet "$2"
    mkfs.ext4 -qF -E offset=$((1024 << 20)) "$2" 1024M
    mksquashfs "$1" "$2.squashfs" -quiet -comp zstd -Xcompression-level 1
    dd if="$2.squashfs" of="$2" bs=1M seek=1 conv=notrunc status=none
}
