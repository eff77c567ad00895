package proxy

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"strconv"
	"testing/iotest"
)

// hangUp breaks the client's connection without an answer, or in the middle of one.
func hangUp() { panic(http.ErrAbortHandler) }

func (p *Faulty) serve(w http.ResponseWriter, r *http.Request) {
	record, fault := p.begin(r)
	defer p.locked(func() { p.active-- })

	body := io.Reader(r.Body)
	switch fault.kind {
	case refuse:
		_, _ = io.Copy(io.Discard, body)
		answer(w, fault)
		return
	case cutRequest:
		if fault.bytes > 0 && r.ContentLength > 1 {
			part := io.LimitReader(body, min(fault.bytes, r.ContentLength-1))
			if reply, err := p.forward(r, io.MultiReader(part, iotest.ErrReader(io.ErrUnexpectedEOF))); err == nil {
				_ = reply.Body.Close()
			}
		}
		hangUp()
	case holdRequest:
		// net/http notices that a client has left only once the body has been read.
		whole, err := io.ReadAll(body)
		if err != nil || !fault.gate.pass(r.Context().Done()) {
			hangUp()
		}
		body = bytes.NewReader(whole)
	default:
	}

	reply, err := p.forward(r, body)
	if err != nil {
		hangUp()
	}
	defer func() { _ = reply.Body.Close() }()
	p.locked(func() { record.Status = reply.StatusCode })

	switch fault.kind {
	case loseReply:
		if fault.status == 0 {
			hangUp()
		}
		answer(w, fault)
	case holdReply:
		if !fault.gate.pass(r.Context().Done()) {
			hangUp()
		}
		p.relay(w, reply, reply.Body, record)
	case cutReply:
		if reply.ContentLength != 0 && r.Method != http.MethodHead {
			most := fault.bytes
			if reply.ContentLength > 0 {
				most = min(most, reply.ContentLength-1)
			}
			p.relay(w, reply, io.LimitReader(reply.Body, most), record)
			_ = http.NewResponseController(w).Flush()
		}
		hangUp()
	default:
		p.relay(w, reply, reply.Body, record)
	}
}

func answer(w http.ResponseWriter, fault Fault) {
	if fault.retryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(fault.retryAfter))
	}
	http.Error(w, http.StatusText(fault.status), fault.status)
}

// forward sends the request on. As on a real network, one that has been sent whole is carried out even if the client leaves.
func (p *Faulty) forward(r *http.Request, body io.Reader) (*http.Response, error) {
	out := r.Clone(context.WithoutCancel(r.Context()))
	out.RequestURI = ""
	out.URL.Scheme, out.URL.Host = p.target.Scheme, p.target.Host
	out.Header.Del("Expect")
	out.Body = Onward(body, r.ContentLength)
	return p.transport.RoundTrip(out)
}

// Onward makes the body of a request that was received fit to be sent on. net/http's server closes
// it when the reply begins, while its client may yet read once more to see the end, and on that
// error would cut the reply short.
func Onward(body io.Reader, length int64) io.ReadCloser {
	switch {
	case length == 0:
		return http.NoBody
	case length > 0:
		body = io.LimitReader(body, length)
	}
	return io.NopCloser(body)
}

func (p *Faulty) relay(w http.ResponseWriter, reply *http.Response, body io.Reader, record *Request) {
	maps.Copy(w.Header(), reply.Header)
	w.WriteHeader(reply.StatusCode)
	buffer := make([]byte, 32<<10)
	for {
		n, err := body.Read(buffer)
		p.locked(func() { record.ReplyBytes += int64(n) })
		if n > 0 {
			if _, err := w.Write(buffer[:n]); err != nil {
				hangUp()
			}
		}
		if errors.Is(err, io.EOF) {
			return
		}
		if err != nil {
			hangUp()
		}
	}
}
