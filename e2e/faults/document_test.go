package faults_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
)

// document is the content of one save. It names every save that it was made from, so a save that
// was overwritten unseen is missed afterwards, and every byte depends on the save, so two versions
// cannot be mixed unnoticed.
type document struct {
	// History ends with this save's own id.
	History []int
	// Filler is the number of bytes after the header. A file never shrinks.
	Filler int
	// Steady shortens the filler as the header grows, so that a length tells no two saves apart.
	Steady bool `json:",omitempty"`
}

func (d document) then(id int) document {
	if d.Steady && len(d.History) > 0 {
		d.Filler -= len(fmt.Sprint(",", id))
	}
	d.History = append(d.History[:len(d.History):len(d.History)], id)
	return d
}

func (d document) bytes() []byte {
	header, _ := json.Marshal(d) // it holds only integers
	filler := make([]byte, d.Filler)
	var seed [32]byte
	copy(seed[:], fmt.Sprint(crc32.ChecksumIEEE(header)))
	_, _ = rand.NewChaCha8(seed).Read(filler)
	return bytes.Join([][]byte{header, filler}, []byte("\n"))
}

var errMixed = errors.New("is not one whole version")

func parse(content []byte) (document, error) {
	var d document
	header, _, _ := bytes.Cut(content, []byte("\n"))
	if json.Unmarshal(header, &d) != nil || d.Filler > len(content) || d.Filler < 0 || !bytes.Equal(d.bytes(), content) {
		return d, fmt.Errorf("%w: %d bytes, with a header that ends %q", errMixed, len(content), header[max(0, min(len(header), 9999)-60):min(len(header), 9999)])
	}
	return d, nil
}
