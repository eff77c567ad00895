#!/bin/sh
# Undoes what the installation scripts did.
set -e
if [ "$1" = remove ] || [ "$1" = abort-install ]; then
	for file in secrets davfs2.conf; do
		if [ "$(dpkg-divert --listpackage "/etc/davfs2/$file")" = davfs ]; then
			dpkg-divert --quiet --package davfs --no-rename --remove "/etc/davfs2/$file"
		fi
	done
fi
if [ "$1" = remove ]; then
	for helper in mount.davfs mount.fuse.davfs umount.davfs umount.fuse.davfs; do
		if [ "$(readlink "$DPKG_ROOT/sbin/$helper")" = /usr/bin/davfs ]; then
			rm "$DPKG_ROOT/sbin/$helper"
		fi
	done
fi
