#!/bin/sh
# dracut without systemd: sourced by /init once root and /usr are mounted, so it must not exit.

/usr/bin/bootprefetch --root "${NEWROOT:-/sysroot}" start --initramfs || :
