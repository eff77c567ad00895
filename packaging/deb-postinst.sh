#!/bin/sh
# mount(8) looks only in /sbin, which need not be /usr/sbin. And davfs2's removal script,
# which may run after this package is unpacked, deletes links of these names there.
set -e
if [ "$1" = configure ]; then
	for helper in mount.davfs mount.fuse.davfs umount.davfs umount.fuse.davfs; do
		[ -e "$DPKG_ROOT/sbin/$helper" ] || ln -sf /usr/bin/davfs "$DPKG_ROOT/sbin/$helper"
	done
fi
