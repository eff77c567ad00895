package control

import (
	"encoding/gob"
	"errors"
	"net"
	"os"
	"strconv"
	"testing"

	"github.com/moby/sys/mountinfo"
)

// greeter listens as a daemon of the mount would, and returns its socket's name.
func greeter(t *testing.T, mount *mountinfo.Info, hello greeting) string {
	t.Helper()
	name, err := newSocketName(mount)
	if err != nil {
		t.Fatal(err)
	}
	listener, err := net.Listen("unix", name)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_ = gob.NewEncoder(conn).Encode(hello)
			conn.Close()
		}
	}()
	return name
}

func TestConnectPicksTheNewestDaemon(t *testing.T) {
	// No real FUSE mount has this major number.
	mount := &mountinfo.Info{Major: 9999, Minor: os.Getpid(), VFSOptions: "rw,user_id=" + strconv.Itoa(os.Geteuid())}
	if _, err := connect(mount); !errors.Is(err, ErrNoDaemon) {
		t.Errorf("with no daemon: %v", err)
	}
	greeter(t, mount, greeting{Version: protocolVersion})
	newest := greeter(t, mount, greeting{Version: protocolVersion})
	if client, err := connect(mount); err != nil || client.daemon != newest || client.PID() != os.Getpid() {
		t.Errorf("got %+v, %v", client, err)
	}
	greeter(t, mount, greeting{Version: protocolVersion + 1})
	if _, err := connect(mount); err == nil {
		t.Error("connected to another version of the protocol")
	}
}
