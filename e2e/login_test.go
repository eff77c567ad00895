package e2e

import (
	"bufio"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/davfs/davfs/internal/test/testmount"
	"github.com/davfs/davfs/internal/test/testserver"
	"github.com/davfs/davfs/internal/test/testserver/quirks"
)

// signIn runs davfs login, opens the address that it shows, and returns what it says after that.
func signIn(t *testing.T, m *testmount.Mount, args ...string) string {
	t.Helper()
	cmd := m.Command(testmount.Binary(t), append([]string{"login"}, args...)...)
	pipe, err := cmd.StdoutPipe()
	check(t, err)
	cmd.Stderr = cmd.Stdout
	check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Process.Kill() })
	said := bufio.NewReader(pipe)
	var line string
	for !strings.HasPrefix(line, "  http") {
		line, err = said.ReadString('\n')
		check(t, err)
	}
	visit, err := http.NewRequestWithContext(t.Context(), http.MethodGet, strings.TrimSpace(line), nil)
	check(t, err)
	page, err := http.DefaultClient.Do(visit)
	check(t, err)
	page.Body.Close()
	rest, err := io.ReadAll(said)
	check(t, err)
	if err := cmd.Wait(); err != nil {
		t.Fatalf("%v: %s", err, rest)
	}
	return string(rest)
}

func TestLoginStoresAnAppPasswordThatMounts(t *testing.T) {
	t.Parallel()
	cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{Login: "Ada L@example.org", Password: `a "#\ b`})
	cloud.User, cloud.Password = "", ""
	m := testmount.Prepare(t, cloud.Server)
	secrets := filepath.Join(m.Home, "secrets")
	const others = "# mine\nhttps://dav.example.com/ ada secret\n"
	check(t, os.WriteFile(secrets, []byte(others+cloud.URL+` "Ada L@example.org" revoked`), 0o600))
	install, _, _ := strings.Cut(cloud.URL, "/remote.php")

	said := signIn(t, m, install+"/index.php/apps/files/", "-o", "secrets="+secrets)
	for _, want := range []string{`davfs mount ` + cloud.URL + ` \S+ -o secrets=`, `\n  ` + cloud.URL + ` \S+ davfs \S+,secrets=\S+ 0 0\n`} {
		if !regexp.MustCompile(want).MatchString(said) {
			t.Errorf("davfs login says %q, want %s", said, want)
		}
	}
	wantContent(t, secrets, others+cloud.URL+` "Ada L@example.org" "a \"#\\ b"`+"\n")
	wantEqual(t, "the mode of the secrets", statFile(t, secrets).Mode&0o777, 0o600)

	m.Options = []string{"secrets=" + secrets}
	m.Remount()
	m.Sh(`echo x > f`)

	if said := signIn(t, m, install+"/remote.php/dav/files/wrong/My Files", "-o", "secrets="+secrets); !strings.Contains(said, cloud.URL+"My%20Files/ ") {
		t.Errorf("davfs login of a folder says %q", said)
	}
}

func TestLoginToAnotherKindOfServerSaysSo(t *testing.T) {
	t.Parallel()
	m := testmount.Prepare(t, startEmbedded(t))
	result := m.Davfs("login", m.Server.URL, "-o", "secrets="+filepath.Join(m.Home, "secrets"))
	if result.Code != 1 || !strings.Contains(result.Stderr, "no Nextcloud answers") {
		t.Fatal(result)
	}
}

func TestShareLinkMounts(t *testing.T) {
	t.Parallel()
	for _, password := range []string{"", "secret"} {
		cloud := quirks.StartNextcloud(t, quirks.NextcloudOptions{LinkPassword: password})
		link := cloud.At(cloud.Link())
		link.Password = password
		m := testmount.New(t, link)
		m.Sh(`echo one > a; mv a b`)
		wantTree(t, cloud.Tree(t), testserver.Tree{"b": "one\n"})
		m.Unmount()

		if result := m.Davfs("mount", link.URL+"x", m.Dir); result.Code != 1 || !strings.Contains(result.Stderr, "no such folder") {
			t.Errorf("a link that does not exist: %s", result)
		}
		link.Password = "wrong"
		if password != "" {
			if result := m.Davfs("mount", link.URL, m.Dir); result.Code != 1 || !strings.Contains(result.Stderr, "rejected the password") {
				t.Errorf("a wrong password: %s", result)
			}
		}
	}
}

func TestFolderThatLooksLikeAShareLinkMountsAsItself(t *testing.T) {
	t.Parallel()
	srv := startEmbedded(t)
	srv.Put(t, "s/abcdefghijklmno/f", "itself")
	srv.Put(t, "public.php/dav/files/abcdefghijklmno/f", "another")
	wantContent(t, testmount.New(t, srv.At(srv.URL+"s/abcdefghijklmno")).Path("f"), "itself")
}
