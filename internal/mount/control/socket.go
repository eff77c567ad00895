package control

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

func socketPrefix(mount *mountinfo.Info) string {
	return fmt.Sprintf("@davfs/%d:%d/", mount.Major, mount.Minor)
}

// newSocketName ends in a random part, so that another user cannot take the name first. Before that
// comes the time: a daemon that is still draining may share its device number with a newer mount.
func newSocketName(mount *mountinfo.Info) (string, error) {
	var sinceBoot unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &sinceBoot); err != nil {
		return "", err
	}
	return fmt.Sprintf("%s%016x-%s", socketPrefix(mount), sinceBoot.Nano(), rand.Text()), nil
}

// socketNames lists the sockets that claim to serve a mount, newest first.
func socketNames(mount *mountinfo.Info) ([]string, error) {
	table, err := os.ReadFile("/proc/net/unix")
	if err != nil {
		return nil, err
	}
	prefix := socketPrefix(mount)
	var names []string
	for field := range strings.FieldsSeq(string(table)) {
		if strings.HasPrefix(field, prefix) {
			names = append(names, field)
		}
	}
	slices.Sort(names)
	slices.Reverse(names)
	return slices.Compact(names), nil
}

func peerOf(conn *net.UnixConn) (*unix.Ucred, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	var peer *unix.Ucred
	var peerErr error
	err = raw.Control(func(fd uintptr) { peer, peerErr = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return peer, errors.Join(err, peerErr)
}
