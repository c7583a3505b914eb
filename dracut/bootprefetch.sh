#!/bin/sh
# dracut without systemd: sourced by /init once root and /usr are mounted, so it must not exit.

# An initramfs that could not be rebuilt still holds this script after `bootprefetch uninstall`.
if [ -L "${NEWROOT:-/sysroot}/etc/systemd/system/sysinit.target.wants/bootprefetch.service" ] ||
    [ -f "${NEWROOT:-/sysroot}/etc/bootprefetch/rc" ]; then
    /usr/bin/bootprefetch --root "${NEWROOT:-/sysroot}" start --initramfs || :
fi
