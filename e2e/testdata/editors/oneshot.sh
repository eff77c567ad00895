#!/bin/sh
# Driver for programs that save once and exit; editors_test.go describes the exchange.

sed_in_place() { sed -i "\$r $addition" "$file"; }

gio_save() { gio save "$file" <"$HOME/whole"; }

# VS Code's atomic save.
temp_and_rename() {
	dd if="$HOME/whole" of="$file.vsctmp" conv=fsync status=none && mv "$file.vsctmp" "$file"
}

# JetBrains' safe write.
temp_and_swap() {
	dd if="$HOME/whole" of="${file}___jb_tmp___" conv=fsync status=none &&
		mv "$file" "${file}___jb_old___" &&
		mv "${file}___jb_tmp___" "$file" &&
		rm "${file}___jb_old___"
}

save=$1 file=$2
echo READY
while read -r addition && [ "$addition" != quit ]; do
	cat "$file" "$addition" >"$HOME/whole"
	if complaint=$("$save" 2>&1); then
		echo "RESULT $complaint"
	else
		echo "RESULT failed: $complaint"
	fi
done
