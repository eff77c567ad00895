package point

import (
	"errors"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// utabPath is util-linux's table of mount options that the kernel does not keep. For root,
// umount(8) takes the type from statfs, which says only "fuse", unless the mount is listed here.
// It would then call no helper, and not wait for pending work.
const utabPath = "/run/mount/utab"

// RecordHelper makes umount(8) call umount.davfs for dir, if that is installed.
func RecordHelper(source, dir string) error {
	installed := unix.Access("/sbin/umount.davfs", unix.X_OK) == nil
	if !installed || os.Geteuid() != 0 || errors.Is(unix.Access("/run", unix.W_OK), unix.EACCES) { // as for the root of a user namespace
		return nil
	}
	if err := os.MkdirAll("/run/mount", 0o755); err != nil {
		return err
	}
	return rewriteUtab(dir, "SRC="+escapeUtab(source)+" TARGET="+escapeUtab(dir)+" ROOT=/ OPTS=helper=davfs,_netdev\n")
}

// ForgetHelper removes dir's line. One that is left behind does no harm.
func ForgetHelper(dir string) {
	if table, _ := os.ReadFile(utabPath); strings.Contains(string(table), " TARGET="+escapeUtab(dir)+" ") {
		_ = rewriteUtab(dir, "")
	}
}

func rewriteUtab(dir, newLine string) error {
	lock, err := os.OpenFile(utabPath+".lock", os.O_CREATE|os.O_RDONLY, 0o600)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return err
	}
	table, _ := os.ReadFile(utabPath)
	lines := slices.DeleteFunc(slices.Collect(strings.Lines(string(table))), func(line string) bool {
		return strings.Contains(line, " TARGET="+escapeUtab(dir)+" ") && strings.Contains(line, "helper=davfs")
	})
	const draft = utabPath + ".davfs"
	if err := os.WriteFile(draft, []byte(strings.Join(lines, "")+newLine), 0o600); err != nil {
		return err
	}
	// Everyone's umount(8) reads the table, whatever the umask is here.
	if err := os.Chmod(draft, 0o644); err != nil {
		return err
	}
	return os.Rename(draft, utabPath)
}

func escapeUtab(s string) string {
	return strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`).Replace(s)
}
