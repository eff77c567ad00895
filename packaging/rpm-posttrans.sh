#!/bin/sh
# On removing davfs2, rpm renames its edited files. They are still in use.
for file in /etc/davfs2/davfs2.conf /etc/davfs2/secrets; do
	if [ -e "$file.rpmsave" ] && [ ! -e "$file" ]; then
		mv "$file.rpmsave" "$file"
	fi
done
