# shellcheck shell=sh
# Makes and examines disk images. Sizes and offsets are whole MiB.

# fstab LINE...: replaces the fstab of the system at $tree.
fstab() {
    printf '%s\n' "$@" >"${tree:?}/etc/fstab"
}

fat() {
    mkfs.vfat -C "$1" 65536 >/dev/null
}

# ext4 FILE DIRECTORY [OPTION...]
ext4() {
    file=$1 dir=$2
    shift 2
    rm -f "$file"
    mke2fs -q -t ext4 -b 4096 -d "$dir" "$@" "$file" 200M >/dev/null
}

# put FILE IMAGE OFFSET
put() {
    dd if="$1" of="$2" bs=1M seek="$3" conv=notrunc,sparse status=none
}

# disk dos|gpt IMAGE FILE:TYPE...: makes an image with each of the files as a partition.
disk() {
    label=$1 image=$2 start=1 table=
    shift 2
    for partition; do
        size=$(($(stat --format %s "${partition%:*}") >> 20))
        put "${partition%:*}" "$image" $start
        table="$table${start}M,${size}M,${partition#*:}\n"
        start=$((start + size))
    done
    truncate -s $((start + 1))M "$image"
    [ "$label" = gpt ] || table="label-id: 0xabcd\n$table"
    printf '%b' "label: $label\n$table" | sfdisk --quiet "$image"
}

# part IMAGE NUMBER FILE: copies a partition out.
part() {
    partx --noheadings --output START,SECTORS --nr "$2" - "$1" | {
        read -r start sectors
        dd if="$1" of="$3" bs=1M skip=$((start / 2048)) count=$((sectors / 2048)) conv=sparse status=none
    }
}

# inside FILE SCRIPT: runs the script at the top of that file system.
inside() {
    # shellcheck disable=SC2016 # The inner shell expands these.
    unshare --mount sh -ec 'mount -o loop "$1" /mnt; (cd /mnt; eval "$2"); umount /mnt' sh "$@"
}

# lvm FILE COMMAND...: LVM sees only that file, which is called LOOP, and activates nothing.
lvm() {
    device=$(losetup --find --show "$1")
    shift
    exec 9<"$device"
    losetup --detach "$device"
    # shellcheck disable=SC2046 # A list of words.
    LVM_SYSTEM_DIR=$PWD/lvm command lvm $(echo "$@" | sed "s|LOOP|$device|") \
        --devices "$device" --driverloaded n >&2
    exec 9<&-
}
