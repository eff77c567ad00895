package doctor

import (
	"context"
	"fmt"
	"strings"

	"github.com/davfs/davfs/internal/base/point"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/mount/daemon"
)

const (
	fstab           = "/etc/fstab"
	mountPointCheck = "mount-point"
)

// Target is what to examine.
type Target struct {
	Config *config.Config
	// source says where the settings of a mount point were found. It is nil for a URL.
	source *Finding
	// mountable means that this user could mount it now, if the mount point allows.
	mountable bool
}

// Find takes a URL, or a mount point of fstab or the mount table. The options override those that it finds.
func Find(ctx context.Context, host config.Host, operand string, options []string) (Target, error) {
	target, request := Target{}, &config.Request{URL: operand}
	if operand != "" && !strings.Contains(operand, "://") {
		dir := config.RealPath(operand)
		found, err := target.lookUp(ctx, host, dir)
		switch {
		case err != nil:
			return Target{}, err
		case found != nil:
			request = found
		case strings.ContainsAny(operand[:1], "/.~"):
			return Target{}, fmt.Errorf("%s is not a davfs mount point in %s or the mount table; give one, or the server's URL", dir, fstab)
		}
	}
	request.Options = append(request.Options, options...)
	var err error
	target.Config, err = config.Load(host, *request)
	return target, err
}

// lookUp returns nil if dir is no mount point of ours.
func (t *Target) lookUp(ctx context.Context, host config.Host, dir string) (*config.Request, error) {
	line, err := config.FindInFstab(host, fstab, dir)
	if err != nil {
		return nil, err
	}
	// Without a mount table, fstab can still answer.
	source := ""
	if mounted, _ := daemon.Mounted(dir); mounted {
		source, _ = control.Source(dir)
	}
	note := func(result Result, found, meaning string) {
		t.source = &Finding{Check: mountPointCheck, Result: result, Found: found, Meaning: meaning}
	}
	const asRoot = "these checks use your own secrets and settings; run them as the user who mounts it"
	switch {
	case line != nil && (source == "" || sameServer(source, line.Request.URL)):
		found := fmt.Sprintf("line %d of %s", line.Number, fstab)
		if host.UID != 0 && !line.ForUsers() {
			note(Limited, found+", which only root may mount", asRoot)
		} else {
			note(OK, found, "its URL and options are used")
			top, _ := point.Top(dir)
			t.mountable = top == nil
		}
		return &line.Request, nil
	case source == "":
		return nil, nil
	}
	request := &config.Request{URL: source, Dir: dir}
	client, err := control.Find(dir)
	if err == nil && client.Ours() {
		request.Options, err = client.Options(ctx)
	}
	switch {
	case err != nil:
		note(Limited, "mounted, but its options cannot be had: "+err.Error(), "its URL is used; repeat its options with -o")
	case !client.Ours():
		note(Limited, "mounted by another user", asRoot)
	default:
		// mount(8) may have let unknown options pass.
		request.Helper, request.Sloppy = true, true
		note(OK, "mounted", "the URL and options of the running mount are used")
	}
	return request, nil
}

func sameServer(a, b string) bool {
	first, errA := config.ParseURL(a)
	second, errB := config.ParseURL(b)
	return errA == nil && errB == nil && first.Scheme == second.Scheme && first.Host == second.Host && first.Path == second.Path
}
