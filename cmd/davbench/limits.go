package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
)

// limit is what the same work costs with no filesystem in the way.
type limit struct {
	label   string
	measure func(context.Context, bare) (time.Duration, error)
}

// bare is a plain HTTP client with as many connections as davfs has by default.
type bare struct {
	share              share
	link               link
	local, certificate string
}

const bareConnections = 16

type request struct {
	method, path string
	// upload names a file in the local folder.
	upload, destination, byteRange string
}

// stage is requests that can all be under way at once.
type stage []request

func bareHTTP(label string, stages ...stage) limit {
	return limit{label, func(ctx context.Context, b bare) (time.Duration, error) { return b.timeStages(ctx, stages) }}
}

// roundTrips is the limit of a program that waits for the server that many times.
func roundTrips(n int) limit {
	label := fmt.Sprint(n, " round trips")
	if n == 1 {
		label = "one round trip"
	}
	return limit{label, func(_ context.Context, b bare) (time.Duration, error) {
		return time.Duration(n) * b.link.options().RTT, nil
	}}
}

func localRead() limit {
	return limit{"a local file", func(_ context.Context, b bare) (time.Duration, error) {
		start := time.Now()
		_, err := checksum(filepath.Join(b.share.dir, "work", loneFile))
		return time.Since(start), err
	}}
}

// byLevel is one stage for each depth of the tree, from the top.
func byLevel(method string, data dataset) []stage {
	var stages []stage
	for _, folder := range data.folders {
		depth := strings.Count(folder, "/")
		if depth == len(stages) {
			stages = append(stages, nil)
		}
		stages[depth] = append(stages[depth], request{method: method, path: folder + "/"})
	}
	return stages
}

func eachFile(method string, data dataset) stage {
	var requests stage
	for _, f := range data.files() {
		r := request{method: method, path: f.path}
		if method == http.MethodPut {
			r.upload = f.path
		}
		requests = append(requests, r)
	}
	return requests
}

func removal(data dataset) []stage {
	folders := byLevel(http.MethodDelete, data)
	slices.Reverse(folders)
	return slices.Concat(byLevel("PROPFIND", data), []stage{eachFile(http.MethodDelete, data)}, folders)
}

func inRanges(size int64, count int64) stage {
	var requests stage
	for i := range count {
		byteRange := fmt.Sprintf("bytes=%d-%d", i*size/count, (i+1)*size/count-1)
		requests = append(requests, request{method: http.MethodGet, path: loneFile, byteRange: byteRange})
	}
	return requests
}

func rangesOf(parts []part) (requests stage) {
	for _, p := range parts {
		requests = append(requests, request{method: http.MethodGet, path: p.path, byteRange: fmt.Sprintf("bytes=%d-%d", p.offset, p.offset+p.length-1)})
	}
	return requests
}

func (b bare) timeStages(ctx context.Context, stages []stage) (time.Duration, error) {
	certificate, err := os.ReadFile(b.certificate)
	if err != nil {
		return 0, err
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(certificate)
	transport := &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true, MaxIdleConnsPerHost: bareConnections,
	}
	defer transport.CloseIdleConnections()
	// A mount, too, starts with one connection open.
	if err := b.send(ctx, transport, request{method: http.MethodOptions}); err != nil {
		return 0, err
	}
	start := time.Now()
	for _, requests := range stages {
		var group errgroup.Group
		group.SetLimit(bareConnections)
		for _, r := range requests {
			group.Go(func() error { return b.send(ctx, transport, r) })
		}
		if err := group.Wait(); err != nil {
			return 0, err
		}
	}
	return time.Since(start), nil
}

const listingBody = `<propfind xmlns="DAV:"><prop><resourcetype/><getcontentlength/><getlastmodified/><getetag/></prop></propfind>`

func (b bare) build(ctx context.Context, r request) (*http.Request, error) {
	base := b.share.url + "work/"
	r.path = (&url.URL{Path: r.path}).EscapedPath()
	if r.method == "PROPFIND" {
		out, err := http.NewRequestWithContext(ctx, r.method, base+r.path, strings.NewReader(listingBody))
		if err == nil {
			out.Header.Set("Depth", "1")
		}
		return out, err
	}
	out, err := http.NewRequestWithContext(ctx, r.method, base+r.path, nil)
	switch {
	case err != nil:
		return nil, err
	case r.byteRange != "":
		out.Header.Set("Range", r.byteRange)
	case r.destination != "":
		out.Header.Set("Destination", base+r.destination)
	case r.upload != "":
		name := filepath.Join(b.local, r.upload)
		info, err := os.Stat(name)
		if err != nil {
			return nil, err
		}
		out.ContentLength = info.Size()
		out.Body, err = os.Open(name)
		return out, err
	}
	return out, nil
}

func (b bare) send(ctx context.Context, transport http.RoundTripper, r request) error {
	out, err := b.build(ctx, r)
	if err != nil {
		return err
	}
	reply, err := transport.RoundTrip(out)
	if err != nil {
		return err
	}
	defer func() { _ = reply.Body.Close() }()
	if reply.StatusCode >= 300 {
		return fmt.Errorf("%s %s: %s", r.method, r.path, reply.Status)
	}
	// io.Discard would read in 8 KiB pieces, which is no limit at all.
	buffer := make([]byte, min(max(reply.ContentLength, 32*kib), 256*kib))
	_, err = io.CopyBuffer(struct{ io.Writer }{io.Discard}, reply.Body, buffer)
	return err
}
