# shellcheck shell=sh
# Runs in a chroot of every guest's image, before the scenario's own preparations.
echo guest >/etc/hostname
echo 0123456789abcdef0123456789abcdef >/etc/machine-id

# Timers would make boots differ, nobody types on the console, and the rest only costs time.
for unit in apt-daily.timer apt-daily-upgrade.timer dpkg-db-backup.timer e2scrub_all.timer \
    fstrim.timer e2scrub_reap.service getty.target modprobe@.service dev-hugepages.mount \
    dev-mqueue.mount sys-kernel-debug.mount sys-kernel-tracing.mount sys-kernel-config.mount \
    sys-fs-fuse-connections.mount systemd-binfmt.service proc-sys-fs-binfmt_misc.automount \
    systemd-modules-load.service systemd-sysusers.service systemd-update-utmp.service \
    systemd-update-utmp-runlevel.service systemd-pstore.service; do
    ln -sf /dev/null "/etc/systemd/system/$unit"
done

# udev has hundreds of consoles and virtual devices to go through; the guest needs its disks.
mkdir -p /etc/systemd/system/systemd-udev-trigger.service.d
cat >/etc/systemd/system/systemd-udev-trigger.service.d/guest.conf <<UNIT
[Service]
ExecStart=
ExecStart=udevadm trigger --action=add -s pci -s virtio -s block
UNIT

# The second tier would record the tests' own scripts.
mkdir -p /etc/systemd/system/bootprefetch-later.service.d
printf '[Unit]\nConditionKernelCommandLine=guest.later\n' \
    >/etc/systemd/system/bootprefetch-later.service.d/guest.conf

# Otherwise the first boot alone would do this.
journalctl --update-catalog
touch /etc/.updated /var/.updated
