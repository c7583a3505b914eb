# shellcheck shell=sh
# Runs on the host, on a tree for another processor whose packages have only been unpacked. It does
# what their scripts would have, and leaves in /foreign what `with-image` needs to run commands there.
# $1 is QEMU's command line.
cd "$ROOT" || exit
version=$(ls usr/lib/modules)
for name in passwd group; do
    cp "usr/share/base-passwd/$name.master" "etc/$name"
done
ln -s mawk usr/bin/awk
mkdir -p mnt
touch etc/fstab "boot/initrd.img-$version"
depmod --basedir . "$version"

mkdir -p foreign/tree/mnt foreign/tree/dev
echo "$1" >foreign/emulator
cp "boot/vmlinuz-$version" foreign/vmlinuz
cp usr/bin/busybox foreign/tree/
modprobe --dirname . --set-version "$version" --config /dev/null --all --show-depends \
    virtio_pci virtio_blk crc32c_generic ext4 | awk '$1 == "insmod" && !seen[$2]++ {print $2}' |
    while read -r module; do
        name=$(basename "$module" .xz)
        xz --decompress --stdout --force "$module" >"foreign/tree/$name"
        echo "$name" >>foreign/tree/modules
    done
cat >foreign/tree/init <<'INIT'
#!/busybox sh
/busybox mount -t devtmpfs none /dev
while read -r module; do /busybox insmod "/$module"; done </modules
/busybox mount -t ext4 -o nobarrier /dev/vda /mnt
/busybox mount -t devtmpfs none /mnt/dev
/busybox mount -t proc none /mnt/proc
/busybox mount -t tmpfs none /mnt/run
/busybox ln -s /proc/self/fd /dev/fd
PATH=/usr/sbin:/usr/bin /busybox chroot /mnt sh -eu /foreign/script >/mnt/foreign/output 2>&1
echo $? >/mnt/foreign/status
/busybox umount /mnt/dev /mnt/proc /mnt/run /mnt
/busybox poweroff -f
INIT
chmod +x foreign/tree/init
(cd foreign/tree && find . | cpio --quiet -o -H newc) >foreign/initrd.img
rm -r foreign/tree
cd /
