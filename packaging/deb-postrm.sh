#!/bin/sh
# Removes the links that the installation script added.
set -e
if [ "$1" = remove ]; then
	for helper in mount.davfs mount.fuse.davfs umount.davfs umount.fuse.davfs; do
		if [ "$(readlink "$DPKG_ROOT/sbin/$helper")" = /usr/bin/davfs ]; then
			rm "$DPKG_ROOT/sbin/$helper"
		fi
	done
fi
