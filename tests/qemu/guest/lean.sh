# shellcheck shell=sh
# Runs in a chroot of the campaign's guests. Every process costs an emulated boot a few tenths of a
# second, so this leaves out those that have nothing to do with disks or with us.
for unit in dbus.service dbus.socket systemd-logind.service kmod-static-nodes.service \
    systemd-sysctl.service systemd-journal-flush.service systemd-random-seed.service \
    systemd-tmpfiles-setup-dev.service systemd-tmpfiles-setup-dev-early.service \
    systemd-tmpfiles-clean.timer systemd-udev-load-credentials.service systemd-hwdb-update.service \
    ldconfig.service lvm2-monitor.service systemd-logind-varlink.socket; do
    ln -sf /dev/null "/etc/systemd/system/$unit"
done

# The debug generator is the one that reads `systemd.wants=`.
for generator in /lib/systemd/system-generators/*; do
    case ${generator##*/} in
    systemd-fstab-generator | systemd-debug-generator | systemd-cryptsetup-generator) ;;
    *) rm "$generator" ;;
    esac
done
rm -f /lib/systemd/system-environment-generators/*

# journald would make room on a full disk, and keep a file system from becoming read-only.
rm -rf /var/log/journal

# As `customise.sh` does for the root. Rebuilding takes too long on an emulated processor.
script=/usr/share/initramfs-tools/scripts/init-top/udev
if [ -x /usr/sbin/update-initramfs ] && [ ! -d /foreign ]; then
    sed -i -e '/trigger --type=subsystems/d' \
        -e '/trigger --type=devices/s/--action=add/& -s pci -s virtio -s block/' $script
    update-initramfs -u
fi
