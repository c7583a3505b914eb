# shellcheck shell=sh
# Runs on the host, in a machine's directory. Each function turns the bare file system in disk.img
# into a partitioned image that boots by itself, with the kernel arguments in $ARGUMENTS.

put() {
    dd if="$1" of=shipped bs=1M seek="$2" conv=notrunc,sparse status=none
}

# poke FILE OFFSET NUMBER: writes a 16-bit number.
poke() {
    printf '%b' "$(printf '\\0%o\\0%o' $(($3 & 255)) $(($3 >> 8)))" |
        dd of="$1" bs=1 seek="$2" conv=notrunc status=none
}

# As Debian's cloud images are: GPT, with GRUB's partition and an EFI partition before the root.
cloud_image() {
    uuid=$(blkid --probe --match-tag UUID --output value disk.img)
    mkfs.vfat -i 12345678 -C esp 65536
    mount -o loop disk.img /mnt
    mkdir -p /mnt/boot/efi /mnt/boot/grub
    printf '%s\n' "UUID=$uuid / auto defaults 0 1" 'UUID=1234-5678 /boot/efi vfat defaults 0 0' >/mnt/etc/fstab
    release=$(ls /mnt/usr/lib/modules)
    printf '%s\n' "linux /boot/vmlinuz-$release root=UUID=$uuid ro console=ttyS0 $ARGUMENTS" \
        "initrd /boot/initrd.img-$release" boot >/mnt/boot/grub/grub.cfg
    : >/mnt/etc/machine-id
    rm -f /mnt/etc/ssh/ssh_host_*
    umount /mnt

    truncate -s 2116M shipped
    printf '%s\n' 'label: gpt' 1M,1M,21686148-6449-6E6F-744E-656564454649 2M,64M,uefi 66M,2048M,linux |
        sfdisk --quiet shipped
    grub-mkimage -O i386-pc -p '(hd0,gpt3)/boot/grub' -o core biosdisk part_gpt ext2 xfs linux boot normal
    # The boot sector loads the first sector of GRUB, and that loads the rest.
    dd if=/usr/lib/grub/i386-pc/boot.img of=shipped bs=440 count=1 conv=notrunc status=none
    poke shipped 92 2048
    poke core 500 2049
    put core 1
    put esp 2
    put disk.img 66
    mv shipped disk.img

    # The cloud's data source, for the clones.
    printf 'instance-id: i-1\nlocal-hostname: clone\n' >meta-data
    printf '#cloud-config\nssh_authorized_keys: [ssh-ed25519 AAAA test]\n' >user-data
    mkfs.vfat -n CIDATA -C seed.img 1024
    mcopy -i seed.img meta-data user-data ::
}

# As Raspberry Pi OS is: an MBR, with copies of the kernel and the initramfs on a FAT partition.
# U-Boot stands in for the Pi's firmware.
raspberry_pi() {
    mkfs.vfat -C firmware 131072
    mount -o loop disk.img /mnt
    mkdir -p /mnt/boot/firmware
    printf '%s\n' 'PARTUUID=0000abcd-01 /boot/firmware vfat defaults 0 0' \
        'PARTUUID=0000abcd-02 / ext4 defaults 0 1' >/mnt/etc/fstab
    echo "console=ttyAMA0 root=PARTUUID=0000abcd-02 ro $ARGUMENTS" >cmdline.txt
    printf 'label pi\nlinux /kernel8.img\ninitrd /initramfs8\nappend %s\n' "$(cat cmdline.txt)" >extlinux.conf
    mcopy -i firmware /mnt/boot/vmlinuz-* ::kernel8.img
    mcopy -i firmware /mnt/boot/initrd.img-* ::initramfs8
    mcopy -i firmware cmdline.txt /mnt/usr/lib/linux-image-*/broadcom/bcm2837-rpi-3-b.dtb ::
    mmd -i firmware ::extlinux
    mcopy -i firmware extlinux.conf ::extlinux
    umount /mnt

    truncate -s 2177M shipped
    printf '%s\n' 'label: dos' 'label-id: 0xabcd' 1M,128M,c 129M,2048M,83 | sfdisk --quiet shipped
    put firmware 1
    put disk.img 129
    mv shipped disk.img
}
