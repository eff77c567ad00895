package config

import (
	"fmt"
	"path/filepath"
	"testing"
)

func TestFindInFstab(t *testing.T) {
	m := newMachine(t)
	fstab := m.write(filepath.Join(m.SystemDir, "fstab"), `#https://old.example /mnt/a davfs ro 0 0
/dev/sda1 /mnt/disk ext4 defaults 0 0
broken
  https://h/my\040files	/mnt/my\040dav/ davfs user,lock_owner=A\040L 0 0
https://h/a /mnt/a fuse.davfs
https://h/second /mnt/a davfs rw`)
	for dir, want := range map[string]string{
		"/mnt/my dav": "4 https://h/my files [user,lock_owner=A L] true",
		"/mnt/a":      "5 https://h/a [] false",
		"/mnt/disk":   "",
	} {
		line, err := FindInFstab(m.Host, fstab, dir)
		got := ""
		if line != nil {
			got = fmt.Sprintf("%d %s %v %v", line.Number, line.Request.URL, line.Request.Options, line.ForUsers())
		}
		equal(t, dir, got, want)
		equal(t, "error", err, nil)
	}
}
