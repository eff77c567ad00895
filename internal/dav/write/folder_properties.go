package write

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/base/disk"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/gate"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/remote"
	"github.com/davfs/davfs/internal/dav/transport"
)

// savedFormat is the version of the stored form, which docs/formats.md specifies.
const savedFormat = 1

// savedProperties is the properties in a folder that is being renamed. It is stored until they are all at
// their new paths.
type savedProperties struct {
	Format  int           `json:"format"`
	From    davpath.Bytes `json:"from"`
	To      davpath.Bytes `json:"to"`
	Members []member      `json:"members"`

	file    string
	resumed bool // some of it may have been delivered before
}

// member is enough of one file or folder to be sure that it is the same one.
type member struct {
	Path davpath.Bytes `json:"path"`
	Dir  bool          `json:"dir,omitempty"`
	ID   string        `json:"id,omitempty"`
	Size int64         `json:"size,omitempty"`
	// Properties are by their name in Namespace.
	Properties map[string]string `json:"properties"`
}

// storedProperties names all that davfs has stored for a resource: its meta lists the others.
func storedProperties(r remote.Resource) []remote.Property {
	names := []remote.Property{remote.MetaProperty()}
	fields, _ := url.ParseQuery(r.Meta)
	for _, name := range fields["xattr"] {
		names = append(names, remote.Property{Space: remote.Namespace, Name: "x-" + hex.EncodeToString([]byte(name))})
	}
	return names
}

// saveProperties reads and stores the properties that a rename could leave behind. It returns nil if there are none.
func (w *Writer) saveProperties(ctx context.Context, t Transfer, tree survey) (*savedProperties, error) {
	load := &savedProperties{Format: savedFormat, From: davpath.Bytes(t.From), To: davpath.Bytes(t.To)}
	for path, r := range tree {
		if r.Meta == "" || w.server.Proved(proof.MembersKeepProperties) {
			continue
		}
		m := member{Path: davpath.Bytes(path), Dir: r.Dir, ID: r.ID, Size: r.Size, Properties: map[string]string{remote.MetaProperty().Name: r.Meta}}
		if names := storedProperties(r); len(names) > 1 {
			values, err := w.read.Properties(ctx, below(t.From, path), names...)
			if err != nil && !errors.Is(err, fault.ErrNotFound) {
				return nil, err
			}
			for name, value := range values {
				m.Properties[name.Name] = value
			}
		}
		load.Members = append(load.Members, m)
	}
	if len(load.Members) == 0 {
		return nil, nil //nolint:nilnil // nothing to carry
	}
	if w.state == "" {
		return load, nil
	}
	data, err := json.Marshal(load)
	load.file = filepath.Join(w.state, rand.Text()+".json")
	return load, errors.Join(err, disk.Replace(load.file, data))
}

func below(root, path string) string { return strings.TrimSuffix(davpath.Join(root, path), "/") }

// deliverOrPostpone puts the properties in place if the folder has moved. If it may yet turn out
// to have, it goes on looking for as long as the server could be at work on it.
func (w *Writer) deliverOrPostpone(ctx context.Context, load *savedProperties, mayHaveMoved bool) {
	done, err := w.deliver(ctx, load)
	if done || err == nil && !mayHaveMoved {
		_ = os.Remove(load.file) // there may be none
		return
	}
	load.resumed = true
	deadline := time.Now().Add((1 + treePatience) * w.wire.Timeout)
	w.wire.InBackground(func() {
		for pause := gate.LookLag / 4; w.wire.Sleep(w.wire.Alive, pause, nil) == nil; pause = min(2*pause, transport.LongestBackoff) {
			if done, err := w.deliver(w.wire.Alive, load); done || err == nil && time.Now().After(deadline) {
				_ = os.Remove(load.file)
				return
			}
		}
	})
}

// deliver reports whether the folder has moved. Its only error is that the server cannot be reached.
func (w *Writer) deliver(ctx context.Context, load *savedProperties) (moved bool, err error) {
	if _, err := w.read.Stat(ctx, string(load.From)); !errors.Is(err, fault.ErrNotFound) && load.Members[0].ID == "" {
		return false, unreachable(ctx, err) // only an id could tell our members from others at the new path
	}
	if _, err := w.read.Stat(ctx, string(load.To)); err != nil {
		return false, unreachable(ctx, err)
	}
	var group errgroup.Group
	group.SetLimit(remote.ParallelMeasures)
	kept := make([]proof.Verdict, len(load.Members))
	for i, m := range load.Members {
		group.Go(func() (err error) {
			kept[i], err = w.restore(ctx, below(string(load.To), string(m.Path)), m)
			if err != nil && unreachable(ctx, err) == nil && !errors.Is(err, fault.ErrNotFound) {
				w.log.Warn("a folder is renamed, but a member's mode, link or attributes are not", "path", below(string(load.To), string(m.Path)), "err", err)
			}
			return unreachable(ctx, err)
		})
	}
	if err := group.Wait(); err != nil {
		return false, err
	}
	verdict := proof.Unknown
	for i, m := range load.Members {
		if moved = moved || kept[i] != proof.Unknown; m.Path != "" || kept[i] == proof.Disproved {
			verdict = max(verdict, kept[i])
		}
	}
	// What is in place may have been put there by us before a crash, or be left over from an earlier visit.
	if verdict == proof.Disproved || verdict == proof.Proved && !load.resumed && !w.server.Profile().Nextcloud {
		w.server.Saw(proof.MembersKeepProperties, verdict == proof.Proved)
	}
	return moved, nil
}

// restore gives a member its properties, and returns whether it had kept them.
func (w *Writer) restore(ctx context.Context, path string, m member) (proof.Verdict, error) {
	now, err := w.read.Stat(ctx, path)
	switch {
	case err != nil:
		return proof.Unknown, err
	case now.Dir != m.Dir || now.ID != m.ID || m.ID == "" && now.Size != m.Size:
		return proof.Unknown, nil
	}
	kept := proof.Proved
	if now.Meta != m.Properties[remote.MetaProperty().Name] {
		kept = proof.Disproved
		w.server.Saw(proof.MembersKeepProperties, false)
	} else if len(m.Properties) == 1 { // otherwise the values of its attributes may be left-over ones
		return kept, nil
	}
	update := PropertyUpdate{Set: map[remote.Property]string{}}
	for name, value := range m.Properties {
		update.Set[remote.Property{Space: remote.Namespace, Name: name}] = value
	}
	return kept, w.wire.Retry(ctx, func() error { return w.SetProperties(ctx, path, m.Dir, update, nil) })
}

func unreachable(ctx context.Context, err error) error {
	if errors.Is(err, fault.ErrUnreachable) || errors.Is(err, fault.ErrClosed) {
		return err
	}
	return ctx.Err()
}

// ResumeRenames finishes what an earlier client left in Options.State.
func (w *Writer) ResumeRenames(ctx context.Context) {
	entries, _ := os.ReadDir(w.state) // there may be none
	for _, entry := range entries {
		load := &savedProperties{file: filepath.Join(w.state, entry.Name()), resumed: true}
		if filepath.Ext(load.file) != ".json" {
			continue
		}
		data, err := os.ReadFile(load.file)
		if err = errors.Join(err, json.Unmarshal(data, load)); err != nil || load.Format != savedFormat || len(load.Members) == 0 {
			w.log.Warn("cannot read the record of a folder's rename, so its members may lack their modes and links", "file", load.file, "err", err)
			continue
		}
		w.deliverOrPostpone(ctx, load, true)
	}
}
