package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/cli/davserver"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/mount/daemon"
)

const demoQuota = 100 << 20

const demoWelcome = `This file is on the WebDAV server that davfs demo started.
Whatever you save here is deleted when the demo ends.
`

const demoHints = `A WebDAV server with a 100 MiB quota is at %[1]s and mounted on %[2]s.
In another terminal, try:

  cd %[2]s
  echo hello > hello.txt; curl %[1]shello.txt   # saved means on the server
  df -h .                                       # the quota
  (exec 3>> hello.txt; curl -i -T README.txt %[1]shello.txt)   # open for writing, so 423 Locked
  head -c 150M /dev/zero > big                  # Disk quota exceeded
  %[3]s status .

Ctrl-C unmounts and deletes it all.
`

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo [-- COMMAND...]",
		Short: "Try davfs on a built-in server",
		Long: `Start a WebDAV server with a 100 MiB quota on the loopback interface, mount it, and clean up on Ctrl-C.
With a command, run that in the mount and exit with its status. DAVFS_DEMO_URL then holds the server's address.`,
		Example: "  davfs demo -- df -h .",
	}
	var options []string
	cmd.Flags().SetInterspersed(false)
	cmd.Flags().StringArrayVarP(&options, "options", "o", nil, "comma-separated `settings`, as for davfs mount")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx, stop := untilSignal(cmd)
		defer stop()
		return withDemoMount(ctx, options, func(c *config.Config) error {
			if len(args) > 0 {
				return runInMount(ctx, c, args)
			}
			self, _ := os.Executable()
			fmt.Printf(demoHints, c.URL, c.Dir, self)
			<-ctx.Done()
			return nil
		})
	}
	return cmd
}

func withDemoMount(ctx context.Context, options []string, use func(*config.Config) error) error {
	scratch, err := os.MkdirTemp("", "davfs-demo-")
	if err != nil {
		return err
	}
	data, dir := filepath.Join(scratch, "server"), filepath.Join(scratch, "mnt")
	defer func() {
		if mounted, _ := daemon.Mounted(config.RealPath(dir)); !mounted {
			_ = os.RemoveAll(scratch)
		}
	}()
	err = errors.Join(os.Mkdir(data, 0o700), os.Mkdir(dir, 0o700), os.WriteFile(filepath.Join(data, "README.txt"), []byte(demoWelcome), 0o600))
	if err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	server := &http.Server{Handler: davserver.New(davserver.Options{Dir: data, Quota: demoQuota}), ReadHeaderTimeout: time.Minute}
	go func() { _ = server.Serve(listener) }()
	defer server.Close()

	// The machine's configuration is meant for real servers.
	host := config.ThisHost()
	host.Home, host.SystemDir, host.Getenv = scratch, scratch, func(string) string { return "" }
	c, err := config.Load(host, config.Request{URL: "http://" + listener.Addr().String(), Dir: dir, Options: options})
	if err != nil {
		return err
	}
	c.CacheDir = filepath.Join(scratch, "local")
	c.LogFile = cmp.Or(c.LogFile, filepath.Join(scratch, "log"))
	if err := daemon.PrepareMountPoint(c); err != nil {
		return err
	}
	if _, err := daemon.Launch(ctx, daemon.Job{Config: c, Tied: true}); err != nil {
		return err
	}
	err = use(c)
	if unmountErr := unmount(context.WithoutCancel(ctx), dir, unmountMode{force: true}); err == nil && !errors.Is(unmountErr, errUndelivered) {
		return unmountErr
	}
	return err
}

func runInMount(ctx context.Context, c *config.Config, command []string) error {
	// A shell enters the mount. If this process did, between fork and exec, it could not
	// answer as the server meanwhile.
	cmd := exec.CommandContext(ctx, "/bin/sh", append([]string{"-c", `cd "$1" && shift && exec "$@"`, "davfs", c.Dir}, command...)...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.Env = append(os.Environ(), "DAVFS_DEMO_URL="+c.URL.String())
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 5 * time.Second
	err := cmd.Run()
	if cmd.ProcessState == nil {
		return err
	}
	if status, ok := cmd.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return exitStatus(128 + int(status.Signal()))
	}
	if status := cmd.ProcessState.ExitCode(); status != 0 {
		return exitStatus(status)
	}
	return nil
}
