#!/bin/sh
# To dpkg these files stay davfs2's after its removal, and a purge of davfs2 would delete them.
# It spares a file that is diverted. Nothing is moved, and an administrator's own diversion is left as it is.
set -e
if [ "$1" = install ] || [ "$1" = upgrade ]; then
	for file in secrets davfs2.conf; do
		if [ -z "$(dpkg-divert --listpackage "/etc/davfs2/$file")" ]; then
			dpkg-divert --quiet --package davfs --no-rename --divert "/etc/davfs2/$file.davfs2" --add "/etc/davfs2/$file"
		fi
	done
fi
