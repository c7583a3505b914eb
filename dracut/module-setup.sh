#!/bin/bash
# dracut: copies bootprefetch into the image, with a unit or a hook that starts it.
# shellcheck disable=SC2154 # dracut sets the variables.

check() {
    local binary=$dracutsysrootdir/usr/libexec/bootprefetch/bootprefetch
    [[ -x $binary ]] || return 1
    # grep -q would exit at the first match, which fails the pipe under pipefail.
    if ldd "$binary" 2>/dev/null | grep '=>' >/dev/null; then
        dwarn "$binary is not statically linked, and is left out of the initramfs"
        return 1
    fi
    # 255 tells dracut to include the module only if it is asked for by name.
    [[ -L $dracutsysrootdir/etc/systemd/system/sysinit.target.wants/bootprefetch.service ]] ||
        [[ -f $dracutsysrootdir/etc/bootprefetch/rc ]] || return 255
}

depends() {
    return 0
}

install() {
    local binary=/usr/libexec/bootprefetch/bootprefetch unit=bootprefetch-initrd.service
    inst_simple "$binary" /usr/bin/bootprefetch
    # This name lets `bootprefetch doctor` identify the binary from the image's list of files.
    mkdir -p "$initdir/usr/lib/bootprefetch"
    : >"$initdir/usr/lib/bootprefetch/sha256-$(sha256sum "$dracutsysrootdir$binary" | cut -c-64)"

    if dracut_module_included systemd; then
        inst_simple "/usr/lib/systemd/system/$unit" "$systemdsystemunitdir/$unit"
        mkdir -p "$initdir$systemdsystemunitdir/initrd.target.wants"
        ln -sf "../$unit" "$initdir$systemdsystemunitdir/initrd.target.wants/$unit"
    else
        # dracut mounts /usr at priority 50, so this runs after that.
        inst_hook pre-pivot 60 "$moddir/bootprefetch.sh"
    fi
}
