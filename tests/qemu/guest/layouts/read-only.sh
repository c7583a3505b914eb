# shellcheck shell=sh
prepare() {
    echo '/dev/vda / ext4 ro 0 0' >/etc/fstab
    for dir in /tmp /var/tmp /var/log /var/lib/systemd; do
        echo "tmpfs $dir tmpfs defaults 0 0" >>/etc/fstab
    done
}

lay_out() {
    mkfs.ext4 -q -b 4096 -d "$1" "$2"
}
