package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/godbus/dbus/v5"

	"github.com/davfs/davfs/internal/test/testenv"
	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver/proxy"
)

// desktop is a session bus of its own, with a service that keeps notifications as a screen would.
type desktop struct {
	address string
	mu      sync.Mutex
	shown   []string
}

func startDesktop(t *testing.T) *desktop {
	t.Helper()
	testenv.Need(t, "dbus-daemon")
	dir := testenv.Dir(t)
	d := &desktop{address: "unix:path=" + filepath.Join(dir, "bus")}
	writeFile(t, dir+"/bus.conf", `<busconfig><type>session</type><listen>`+d.address+`</listen>
		<policy context="default"><allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy></busconfig>`)
	runInBackground(t, exec.Command("dbus-daemon", "--nofork", "--config-file", dir+"/bus.conf"))
	var conn *dbus.Conn
	check(t, testenv.Poll(func() (err error) {
		conn, err = dbus.Connect(d.address)
		return err
	}))
	t.Cleanup(func() { conn.Close() })
	check(t, conn.Export(d, "/org/freedesktop/Notifications", "org.freedesktop.Notifications"))
	_, err := conn.RequestName("org.freedesktop.Notifications", 0)
	check(t, err)
	return d
}

func (d *desktop) Notify(_ string, id uint32, _, summary, body string, _ []string, _ map[string]dbus.Variant, _ int32) (uint32, *dbus.Error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if id == 0 {
		d.shown = append(d.shown, "")
		id = uint32(len(d.shown))
	}
	d.shown[id-1] = summary + ": " + body
	return id, nil
}

func (d *desktop) screen() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.shown)
}

func (d *desktop) await(t *testing.T, text string) {
	t.Helper()
	testenv.Eventually(t, "the desktop shows "+text, func() bool { return strings.Contains(strings.Join(d.screen(), "\n"), text) })
}

func (d *desktop) mount(t *testing.T, m *testmount.Mount) {
	t.Helper()
	cmd := m.Command(testmount.Binary(t), "mount", m.Server.URL, m.Dir, "-o", m.OptionList())
	cmd.Env = append(cmd.Env, "DBUS_SESSION_BUS_ADDRESS="+d.address)
	wantOutput(t, testmount.Run(t, cmd), 0)
}

func TestTheDesktopHearsOfTroubleOnceForEachKind(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits for three notifications to be grouped")
	}
	t.Parallel()
	d, srv := startDesktop(t), startEmbedded(t)
	var demanding atomic.Bool
	front, faulty := frontWithFaults(t, srv.Behind(t, demandLogin(&demanding)))
	m := testmount.Prepare(t, front, "writeback,use_locks=0,dir_refresh=600").AllowServerTrouble().Allow("wants a login")
	d.mount(t, m)

	m.Sh("ls; ls")
	for i := range 100 {
		name := fmt.Sprint("f", i)
		f := openFile(t, m.Path(name), os.O_WRONLY|os.O_CREATE)
		srv.Put(t, name, "theirs")
		writeAt(t, f, 0, "mine")
		check(t, f.Close())
	}
	d.await(t, "100 conflicts in mnt")
	faulty.Always(proxy.Is("PUT"), proxy.Refuse(http.StatusForbidden, 0))
	writeFile(t, m.Path("<b>\xff"), "refused")
	d.await(t, `1 change refused in mnt: Not saved on the server: &lt;b&gt;\xff.`)
	demanding.Store(true)
	m.Davfs("status", m.Dir)
	d.await(t, "rejects the login")
	wantEqual(t, "notifications", len(d.screen()), 3)
	m.Davfs("umount", "--force", m.Dir)
}

func TestAnUnmountSendsWhatIsUntoldUnlessNotifyIsOff(t *testing.T) {
	t.Parallel()
	d := startDesktop(t)
	front, faulty := frontWithFaults(t, startEmbedded(t))
	faulty.Always(proxy.Is("PUT"), proxy.Refuse(http.StatusForbidden, 0))
	for want, option := range []string{"nonotify", "notify"} {
		m := testmount.Prepare(t, front, "writeback", option).AllowServerTrouble()
		d.mount(t, m)
		writeFile(t, m.Path("f"), "refused")
		wantOutput(t, m.Davfs("umount", m.Dir), 1, "recover")
		wantEqual(t, "notifications with "+option, len(d.screen()), want)
	}
}
