package davclient

import (
	"bytes"
	"fmt"
	"net/http"
	"testing"

	"github.com/davfs/davfs/internal/dav/transport"
)

// apacheListing is a folder of that many files as Apache writes it.
func apacheListing(files int) replay {
	var body bytes.Buffer
	body.WriteString(`<D:multistatus xmlns:D="DAV:"><D:response><D:href>/dav/d/</D:href></D:response>`)
	for i := range files {
		fmt.Fprintf(&body, `<D:response xmlns:lp1="DAV:" xmlns:lp2="http://apache.org/dav/props/" xmlns:g0="urn:x-davfs:">
<D:href>/dav/d/file-%d.txt</D:href>
<D:propstat>
<D:prop>
<lp1:resourcetype/>
<lp1:getcontentlength>3</lp1:getcontentlength>
<lp1:getlastmodified>Sun, 20 Dec 2026 05:44:06 GMT</lp1:getlastmodified>
<lp1:getetag>"3-6630a3ab5fb35"</lp1:getetag>
<lp2:executable>F</lp2:executable>
</D:prop>
<D:status>HTTP/1.1 200 OK</D:status>
</D:propstat>
<D:propstat>
<D:prop>
<g0:meta/>
</D:prop>
<D:status>HTTP/1.1 404 Not Found</D:status>
</D:propstat>
</D:response>
`, i*7919%files)
	}
	body.WriteString("</D:multistatus>")
	return replay{transport.MethodPropfind, http.StatusMultiStatus, body.Bytes()}
}

func BenchmarkList(b *testing.B) {
	for _, files := range []int{20_000, 1_000_000} {
		b.Run(fmt.Sprint(files), func(b *testing.B) {
			c := connectedTo(b, apacheListing(files))
			b.ReportAllocs()
			for b.Loop() {
				if _, members, err := c.List(b.Context(), "d"); err != nil || len(members) != files {
					b.Fatalf("got %d members and error %v", len(members), err)
				}
			}
		})
	}
}
