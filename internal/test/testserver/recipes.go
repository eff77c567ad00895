package testserver

import (
	"crypto/md5"
	"crypto/sha1"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"strings"
)

const (
	testUser     = "alice"
	testPassword = "secret"
	cyrusBin     = "/usr/lib/cyrus/bin/"
)

// recipe is how to run one real server, as Debian installs it.
type recipe struct {
	program string
	files   []string // from packages other than the program's
	// prepare writes the configuration and completes the Server's fields.
	prepare func(s *Server, program string) (*exec.Cmd, error)
}

func recipeFor(kind Kind) (recipe, bool) {
	switch kind {
	case Apache, ApacheDigest, ApacheTLS:
		return recipe{"apache2", []string{"/usr/lib/apache2/modules/mod_dav_fs.so"}, prepareApache}, true
	case Nginx:
		return recipe{"nginx", []string{"/usr/lib/nginx/modules/ngx_http_dav_ext_module.so"}, prepareNginx}, true
	case Lighttpd:
		return recipe{"lighttpd", []string{"/usr/lib/lighttpd/mod_webdav.so"}, prepareLighttpd}, true
	case Sabre:
		return recipe{"php", []string{"/usr/share/php/Sabre/autoload.php"}, prepareSabre}, true
	case Rclone:
		return recipe{"rclone", nil, prepareRclone}, true
	case Cyrus:
		return recipe{cyrusBin + "master", []string{cyrusBin + "httpd", cyrusBin + "imapd", "/usr/sbin/saslpasswd2"}, prepareCyrus}, true
	case Tomcat:
		return recipe{"java", []string{tomcatHome + "/bin/bootstrap.jar"}, prepareTomcat}, true
	case Subversion:
		return recipe{"apache2", []string{"/usr/lib/apache2/modules/mod_dav_svn.so", "/usr/bin/svnadmin"}, prepareSubversion}, true
	case XRootD:
		return recipe{"xrootd", []string{"/usr/bin/systemd-socket-activate", "/bin/ip"}, prepareXRootD}, true
	case Chezdav:
		return recipe{"chezdav", nil, prepareChezdav}, true
	case PyWebDAV:
		return recipe{"davserver3", nil, preparePyWebDAV}, true
	case ApacheBehindNginx:
		return recipe{"nginx", nil, prepareNginxProxy}, true
	}
	return recipe{}, false
}

func prepareApache(s *Server, program string) (*exec.Cmd, error) {
	site := s.site
	site.Modules = []string{"mpm_event", "dav", "dav_fs", "authn_core", "authn_file", "authz_core", "authz_user"}
	var account string
	switch s.Kind {
	case ApacheDigest:
		site.Modules = append(site.Modules, "auth_digest")
		login := testUser + ":" + site.Realm() + ":"
		account = fmt.Sprintf("%s%x\n", login, md5.Sum([]byte(login+testPassword)))
	case ApacheTLS:
		site.Modules = append(site.Modules, "auth_basic", "ssl", "http2")
		account = basicAccount()
		if err := s.useTLS(); err != nil {
			return nil, err
		}
	case Subversion: // it gives locks only to a named user
		site.Modules = append(site.Modules, "auth_basic", "dav_svn")
		account = basicAccount()
	}
	if account != "" {
		s.User, s.Password = testUser, testPassword
		if err := os.WriteFile(site.file("accounts"), []byte(account), 0o600); err != nil {
			return nil, err
		}
	}
	return site.command(program, "-D", "FOREGROUND", "-f", site.file("apache.conf")), site.render("apache.conf")
}

func basicAccount() string {
	sum := sha1.Sum([]byte(testPassword))
	return testUser + ":{SHA}" + base64.StdEncoding.EncodeToString(sum[:]) + "\n"
}

func prepareNginx(s *Server, program string) (*exec.Cmd, error) {
	return s.site.command(program, "-e", s.site.Log, "-c", s.site.file("nginx.conf")), s.site.render("nginx.conf")
}

func prepareLighttpd(s *Server, program string) (*exec.Cmd, error) {
	return s.site.command(program, "-D", "-f", s.site.file("lighttpd.conf")), s.site.render("lighttpd.conf")
}

func prepareSabre(s *Server, program string) (*exec.Cmd, error) {
	// With its cache of paths, a worker would not see a file turn into a folder.
	cmd := s.site.command(program, "-q", "-d", "post_max_size=0", "-d", "realpath_cache_size=0", "-S", s.site.Address(), "sabre.php")
	cmd.Env = append(cmd.Env, "PHP_CLI_SERVER_WORKERS=4")
	return cmd, s.site.render("sabre.php")
}

func prepareRclone(s *Server, program string) (*exec.Cmd, error) {
	return s.site.command(program, "serve", "webdav", "--addr", s.site.Address(), s.site.Data), nil
}

func prepareCyrus(s *Server, program string) (*exec.Cmd, error) {
	site, config := s.site, s.site.file("cyrus.conf")
	s.User, s.Password, s.DataDir = testUser, testPassword, ""
	s.URL = "http://" + site.Address() + "/dav/drive/user/" + testUser + "/"
	for _, dir := range []string{"db", "socket"} {
		if err := os.MkdirAll(site.file(dir), 0o755); err != nil {
			return nil, err
		}
	}
	if err := site.render("cyrus.conf", "cyrus-master.conf"); err != nil {
		return nil, err
	}

	password := site.command("saslpasswd2", "-c", "-p", "-u", "localhost", "-f", site.file("accounts"), testUser)
	password.Stdin = strings.NewReader(testPassword)
	databases := site.command(cyrusBin+"ctl_cyrusdb", "-r", "-C", config)
	// An account gets its quota at its first IMAP login, here over standard input.
	login := site.command(cyrusBin+"imapd", "-X", "-C", config)
	login.Stdin = strings.NewReader("1 LOGIN " + testUser + " " + testPassword + "\r\n2 LOGOUT\r\n")
	login.Env = append(login.Env, "CYRUS_ID=0", "CYRUS_SERVICE=imap")
	for _, step := range []*exec.Cmd{password, databases, login} {
		if output, err := step.CombinedOutput(); err != nil {
			return nil, fmt.Errorf("%s: %w: %s", step, err, output)
		}
	}
	return site.command(program, "-C", config, "-M", site.file("cyrus-master.conf"), "-p", site.file("pid")), nil
}
