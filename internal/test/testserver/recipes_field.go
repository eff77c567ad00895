package testserver

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"syscall"

	"github.com/davfs/davfs/internal/test/testenv"
)

// This file runs the servers of [FieldKinds], apart from Subversion, which is a module of Apache.

const (
	tomcatHome = "/usr/share/tomcat10"
	utf8Names  = "LC_ALL=C.UTF-8"
)

func prepareTomcat(s *Server, program string) (*exec.Cmd, error) {
	site := s.site
	s.URL += "dav/"
	cmd := site.command(program, "-Xmx400m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData",
		"-Dcatalina.home="+tomcatHome, "-Dcatalina.base="+site.State, "-Djava.io.tmpdir="+site.State,
		"-classpath", tomcatHome+"/bin/bootstrap.jar:"+tomcatHome+"/bin/tomcat-juli.jar:"+tomcatHome+"/lib/*",
		"org.apache.catalina.startup.Bootstrap", "-config", site.file("tomcat-server.xml"), "start")
	cmd.Env = append(cmd.Env, utf8Names)
	return cmd, site.render("tomcat-server.xml", "tomcat-web.xml")
}

func prepareSubversion(s *Server, program string) (*exec.Cmd, error) {
	s.URL, s.DataDir = s.URL+"repo/", ""
	if _, err := os.Stat(s.site.Data + "/format"); err != nil {
		create := s.site.command("svnadmin", "create", s.site.Data)
		if output, err := create.CombinedOutput(); err != nil {
			return nil, fmt.Errorf("%s: %w: %s", create, err, output)
		}
	}
	return prepareApache(s, program)
}

// prepareXRootD hands the server a socket on loopback and gives it no network of its own, as it
// cannot be told to bind to one address.
func prepareXRootD(s *Server, program string) (*exec.Cmd, error) {
	site := s.site
	if site.credential == nil {
		return nil, fmt.Errorf("a network namespace for %s needs root: %w", program, testenv.ErrUnavailable)
	}
	const isolated = `hostname localhost && ip link set lo up && exec "$@"`
	cmd := site.command("systemd-socket-activate", "--listen", site.Address(), "unshare", "--net", "--uts",
		"sh", "-c", isolated, "sh", program, "-R", site.Account, "-c", site.file("xrootd.conf"))
	cmd.SysProcAttr = &syscall.SysProcAttr{} // -R drops root
	return cmd, site.render("xrootd.conf")
}

func prepareChezdav(s *Server, program string) (*exec.Cmd, error) {
	cmd := s.site.command(program, "--local", "--no-mdns", "--port", strconv.Itoa(s.site.Port), "--path", s.site.Data)
	cmd.Env = append(cmd.Env, utf8Names, "GIO_USE_VFS=local")
	return cmd, nil
}

func preparePyWebDAV(s *Server, program string) (*exec.Cmd, error) {
	cmd := s.site.command(program, "--noauth", "--host", "127.0.0.1", "--port", strconv.Itoa(s.site.Port), "--directory", s.site.Data)
	cmd.Env = append(cmd.Env, utf8Names)
	return cmd, nil
}

func prepareNginxProxy(s *Server, program string) (cmd *exec.Cmd, err error) {
	site := s.site
	if s.backend == nil {
		if s.backend, err = Launch(Apache, Options{DataDir: site.Data}); err != nil {
			return nil, err
		}
	}
	site.Backend, site.Front.TLS = s.backend.site.Address(), true
	return prepareNginxFront(s, program)
}
