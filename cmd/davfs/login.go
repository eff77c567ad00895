package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/davfs/davfs/internal/base/termtext"
	"github.com/davfs/davfs/internal/cli/signin"
	"github.com/davfs/davfs/internal/config"
	"github.com/davfs/davfs/internal/mount/auth"
)

func loginCommand() *cobra.Command {
	var request config.Request
	cmd := &cobra.Command{
		Use:   "login URL",
		Short: "Sign in to a Nextcloud with a browser",
		Long: `Sign in to the Nextcloud at URL with a browser, on this device or any other, so that two-factor and single sign-on accounts work.
Store the app password that it hands out in the secrets file, and print how to mount your files.`,
		Example: "  davfs login https://cloud.example.com",
		Args:    operands(1),
	}
	addSettingsFlag(cmd, &request.Options)
	noBrowser := cmd.Flags().Bool("no-browser", false, "only show the address to open")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx, stop := untilSignal(cmd)
		defer stop()
		if request.URL = args[0]; !strings.Contains(request.URL, "://") {
			request.URL = "https://" + request.URL
		}
		c, err := config.Load(config.ThisHost(), request)
		if err != nil {
			return err
		}
		// The secrets file is about to be made.
		printWarnings(cmd, slices.DeleteFunc(c.Warnings, func(w string) bool { return strings.Contains(w, c.Origin.File+" does not exist") }))
		if len(config.ShareFolders(c.URL)) > 0 {
			fmt.Println("A share link needs no sign-in. If it has a password, the mount asks for it.")
			printHowToMount(c.URL, c.Given)
			return nil
		}
		return signIn(ctx, c, !*noBrowser)
	}
	return cmd
}

func signIn(ctx context.Context, c *config.Config, browse bool) error {
	secrets, err := c.SecretsToWrite()
	if err != nil {
		return err
	}
	client, err := guestClient(*c)
	if err != nil {
		return err
	}
	install, err := signin.Find(ctx, client, c.URL)
	if err != nil {
		return fmt.Errorf("%s: %w; davfs doctor URL tells more", c.URL, err)
	}
	host, _ := os.Hostname()
	flow, err := signin.Start(ctx, client, install, strings.TrimSpace("davfs "+host))
	if err != nil {
		return about(install.URL.String(), err)
	}
	fmt.Printf("Open this address in a browser, on any device, and grant access:\n\n  %s\n\n", termtext.Escape(flow.Page.String()))
	if browse {
		openInBrowser(flow.Page)
	}
	login, err := flow.Wait(ctx)
	if err != nil {
		return err
	}
	folder := flow.Folder(ctx, login, c.URL)
	if err := config.StoreLogin(secrets, folder, login.Name, login.Password); err != nil {
		return fmt.Errorf("cannot store the app password: %w; revoke it in the server's security settings, and try again", err)
	}
	fmt.Printf("Signed in as %s. The app password is in %s.\n", termtext.Escape(login.Name), secrets)
	printHowToMount(folder, c.Given)
	return nil
}

// guestClient has c's certificates and proxy, and none of its logins, which may be out of date.
func guestClient(c config.Config) (*http.Client, error) {
	const maxRedirects = 5
	c.Username, c.Secrets.Password, c.PasswordCommand, c.TokenCommand = "", "", "", ""
	transport, err := auth.New(&c, c.URL, slog.New(slog.DiscardHandler))
	return &http.Client{Transport: transport, Timeout: c.Timeout, CheckRedirect: func(req *http.Request, via []*http.Request) error {
		if first := via[0].URL; len(via) > maxRedirects || req.URL.Hostname() != first.Hostname() || first.Scheme == "https" && req.URL.Scheme != "https" {
			return errors.New("the server redirects there; if that is your Nextcloud, give that address")
		}
		return nil
	}}, err
}

// openInBrowser does nothing over ssh or without a desktop, where the user opens the address elsewhere.
func openInBrowser(page *url.URL) {
	if os.Getenv("SSH_CONNECTION") != "" || os.Getenv("DISPLAY")+os.Getenv("WAYLAND_DISPLAY") == "" {
		return
	}
	opener := exec.Command("xdg-open", page.String()) //nolint:noctx // the browser is to outlast this command
	if opener.Start() == nil {
		_ = opener.Process.Release()
	}
}

func printHowToMount(folder *url.URL, options []string) {
	host := config.ThisHost()
	dir, when := filepath.Join(host.Home, "cloud"), "user,noauto"
	if host.UID == 0 {
		dir, when = "/mnt/cloud", "_netdev,nofail,file_mode=600,dir_mode=700"
	}
	command := fmt.Sprintf("mkdir -p %[2]s && davfs mount %[1]s %[2]s", shellWord(folder.String()), shellWord(dir))
	if list := strings.Join(options, ","); list != "" {
		command, when = command+" -o "+shellWord(list), when+","+list
	}
	field := strings.NewReplacer(" ", `\040`, "\t", `\011`, `\`, `\134`).Replace
	fmt.Printf("\nTo mount:\n\n  %s\n\nOr add this line to /etc/fstab:\n\n  %s %s davfs %s 0 0\n", command, folder, field(dir), field(when))
}

var plainWord = regexp.MustCompile(`^[\w%+,./:=@-]+$`)

func shellWord(s string) string {
	if plainWord.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
