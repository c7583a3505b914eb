# shellcheck shell=sh
# The key lies in the initramfs, so that nobody has to type it.
prepare() {
    install_extra luks
    add_modules dm_crypt xts ecb aes_generic
    printf 'only a test' >/etc/volume.key
    chmod 600 /etc/volume.key
    echo 'KEYFILE_PATTERN=/etc/volume.key' >/etc/cryptsetup-initramfs/conf-hook
    cat >/etc/crypttab <<CRYPTTAB
root /dev/mapper/guest-root /etc/volume.key luks,initramfs
var  /dev/mapper/guest-var  /etc/volume.key luks
CRYPTTAB
    cat >/etc/fstab <<FSTAB
/dev/mapper/root /    ext4 defaults 0 0
/dev/mapper/var  /var ext4 defaults 0 0
FSTAB
}

lay_out() {
    # The guest that runs this has no udev rules for the device mapper.
    export DM_DISABLE_UDEV=1
    vgcreate guest "$2"
    for volume in var root; do
        lvcreate --size 900M --name $volume guest
        cryptsetup luksFormat --batch-mode --pbkdf pbkdf2 --pbkdf-force-iterations 1000 \
            --luks2-keyslots-size 1M /dev/guest/$volume "$1/etc/volume.key"
        cryptsetup open --key-file "$1/etc/volume.key" /dev/guest/$volume $volume
    done
    mkfs.ext4 -q -E lazy_journal_init -d "$1/var" /dev/mapper/var
    find "$1/var" -mindepth 1 -delete
    mkfs.ext4 -q -E lazy_journal_init -d "$1" /dev/mapper/root
}
