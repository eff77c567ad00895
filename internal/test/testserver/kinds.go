package testserver

// Kind names a server.
type Kind string

// The servers. Embedded and GoWebDAV run inside this process and are always there.
const (
	Embedded     Kind = "embedded"
	GoWebDAV     Kind = "go-webdav"
	Apache       Kind = "apache"
	ApacheDigest Kind = "apache-digest" // with Digest authentication
	ApacheTLS    Kind = "apache-tls"    // with TLS, HTTP/2 and Basic authentication
	Nginx        Kind = "nginx"
	Lighttpd     Kind = "lighttpd"
	Sabre        Kind = "sabre"
	Rclone       Kind = "rclone"
	Cyrus        Kind = "cyrus"   // with Basic authentication, and JMAP at /jmap/
	Handler      Kind = "handler" // one given to Serve
	Given        Kind = "given"   // one that somebody else runs

	Tomcat            Kind = "tomcat"
	Subversion        Kind = "subversion" // with autoversioning and Basic authentication
	XRootD            Kind = "xrootd"
	Chezdav           Kind = "chezdav"
	PyWebDAV          Kind = "pywebdav"
	ApacheBehindNginx Kind = "apache-behind-nginx" // nginx ends TLS and does not rewrite Destination
)

// Kinds returns each general-purpose server once. It leaves out the variants
// of Apache, and Cyrus, which stores no empty files and never unlocks.
func Kinds() []Kind {
	return []Kind{Embedded, GoWebDAV, Apache, Nginx, Lighttpd, Sabre, Rclone}
}

// FieldKinds returns the servers that each break the protocol in some way that
// a client has to find out and work around.
func FieldKinds() []Kind {
	return []Kind{Tomcat, Subversion, XRootD, Chezdav, PyWebDAV, ApacheBehindNginx}
}

// Traits say what a test may expect of a server.
type Traits struct {
	Locks         bool // exclusive locks are enforced and can be released
	SharedLocks   bool
	Properties    bool // dead properties are stored
	HidesDotfiles bool // listings leave out names that start with a dot
	// ComposesNames means that a letter with a separate accent is taken for the accented letter.
	ComposesNames bool
	// BadInNames has the characters that make the server refuse a name, or store or list it as another.
	BadInNames string
}

// Traits returns what servers of this kind can do.
func (k Kind) Traits() Traits {
	switch k {
	case Embedded, Apache, ApacheDigest, ApacheTLS, ApacheBehindNginx, Lighttpd, Sabre:
		return Traits{Locks: true, SharedLocks: true, Properties: true}
	case Nginx:
		return Traits{Locks: true, HidesDotfiles: true}
	case Rclone:
		return Traits{Locks: true}
	case Cyrus:
		return Traits{BadInNames: `\`}
	case Tomcat:
		return Traits{Locks: true, SharedLocks: true, Properties: true, BadInNames: `\`}
	case Subversion: // it keeps a property, but under a namespace of its own
		return Traits{Locks: true}
	case XRootD:
		return Traits{BadInNames: "?"}
	case Chezdav:
		return Traits{Locks: true, SharedLocks: true, Properties: true, BadInNames: "%"}
	case PyWebDAV:
		return Traits{BadInNames: `?;#\`}
	}
	return Traits{}
}
