package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// Replace is ReplaceOn the local disk.
func Replace(name string, data []byte) error { return ReplaceOn(Local{}, name, data) }

// ReplaceOn gives a file new content, and makes it and its folder if need be. Whatever happens, the
// file has all of the old content or all of the new. After success the new outlasts a power cut.
func ReplaceOn(d Disk, name string, data []byte) error {
	if err := MakeFolder(d, filepath.Dir(name)); err != nil {
		return err
	}
	file, err := d.Replacement(name)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := file.Write(data); err != nil {
		return err
	}
	if err := file.Commit(); err != nil {
		return err
	}
	return d.Flush(filepath.Dir(name))
}

// MakeFolder makes a folder and those above it, so that the ones it makes outlast a power cut.
func MakeFolder(d Disk, dir string) error {
	if info, err := os.Stat(dir); err == nil && info.IsDir() {
		return nil
	}
	parent := filepath.Dir(dir)
	if parent != dir {
		if err := MakeFolder(d, parent); err != nil {
			return err
		}
	}
	if err := d.Mkdir(dir); err != nil {
		if info, statErr := os.Stat(dir); statErr != nil || !info.IsDir() {
			return err
		}
	}
	// A folder that others may add to but not read cannot be flushed by them.
	if err := d.Flush(parent); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}

// RemoveLeftovers removes the replacements of a file that a crash has left. None may be under way.
func RemoveLeftovers(d Disk, name string) {
	dir := filepath.Dir(name)
	files, _ := os.ReadDir(dir) // they cost only room
	for _, file := range files {
		number, ok := strings.CutPrefix(file.Name(), "."+filepath.Base(name))
		if _, err := strconv.ParseUint(number, 10, 64); ok && err == nil {
			_ = d.Remove(filepath.Join(dir, file.Name()))
		}
	}
}
