package notices

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/davfs/davfs/internal/base/termtext"
)

// sendLimit is also how long a stuck desktop can hold up an unmount, for each kind.
const sendLimit = 2 * time.Second

// sessionBus returns the address of the session's bus, or "". The library would start a bus where
// there is none, and would send names over a network.
func sessionBus(getenv func(string) string) string {
	if addresses := getenv("DBUS_SESSION_BUS_ADDRESS"); addresses != "" {
		for address := range strings.SplitSeq(addresses, ";") {
			if strings.HasPrefix(address, "unix:") {
				return address
			}
		}
		return ""
	}
	socket := filepath.Join(getenv("XDG_RUNTIME_DIR"), "bus")
	if _, err := os.Stat(socket); err != nil || !filepath.IsAbs(socket) {
		return ""
	}
	return "unix:path=" + dbus.EscapeBusAddressValue(socket)
}

type message struct {
	summary, body string
	replaces      uint32
}

// desktop connects for each message, so it outlasts a restart of the bus and costs nothing meanwhile.
type desktop struct{ bus string }

func (d desktop) show(m message) (id uint32, err error) {
	const service, defaultExpiry = "org.freedesktop.Notifications", int32(-1)
	ctx, cancel := context.WithTimeout(context.Background(), sendLimit)
	defer cancel()
	conn, err := dbus.Connect(d.bus, dbus.WithContext(ctx))
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	// The body is markup, and both must be UTF-8.
	body := strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;").Replace(termtext.Escape(m.body))
	call := conn.Object(service, "/org/freedesktop/Notifications").CallWithContext(ctx, service+".Notify", 0,
		"davfs", m.replaces, "dialog-warning", termtext.Escape(m.summary), body, []string{}, map[string]dbus.Variant{}, defaultExpiry)
	err = call.Store(&id)
	return id, err
}
