package davclient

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
)

// cargoFormat is the version of the stored form, which docs/formats.md specifies.
const cargoFormat = 1

// cargo is the properties in a folder that is being renamed. It is stored until they are all at
// their new paths.
type cargo struct {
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
func storedProperties(r Resource) []Property {
	names := []Property{MetaProperty()}
	fields, _ := url.ParseQuery(r.Meta)
	for _, name := range fields["xattr"] {
		names = append(names, Property{Namespace, "x-" + hex.EncodeToString([]byte(name))})
	}
	return names
}

// pack reads and stores the properties that a rename could leave behind. It returns nil if there are none.
func (c *Client) pack(ctx context.Context, t Transfer, tree survey) (*cargo, error) {
	load := &cargo{Format: cargoFormat, From: davpath.Bytes(t.From), To: davpath.Bytes(t.To)}
	for path, r := range tree {
		if r.Meta == "" || c.proved(membersKeepProperties) {
			continue
		}
		m := member{Path: davpath.Bytes(path), Dir: r.Dir, ID: r.ID, Size: r.Size, Properties: map[string]string{MetaProperty().Name: r.Meta}}
		if names := storedProperties(r); len(names) > 1 {
			values, err := c.Properties(ctx, below(t.From, path), names...)
			if err != nil && !errors.Is(err, ErrNotFound) {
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
	if c.state == "" {
		return load, nil
	}
	data, err := json.Marshal(load)
	load.file = filepath.Join(c.state, rand.Text()+".json")
	return load, errors.Join(err, replaceFile(load.file, data))
}

func below(root, path string) string { return strings.TrimSuffix(davpath.Join(root, path), "/") }

// deliverOrPostpone puts the properties in place if the folder has moved. If it may yet turn out
// to have, it goes on looking for as long as the server could be at work on it.
func (c *Client) deliverOrPostpone(ctx context.Context, load *cargo, mayHaveMoved bool) {
	done, err := c.deliver(ctx, load)
	if done || err == nil && !mayHaveMoved {
		_ = os.Remove(load.file) // there may be none
		return
	}
	load.resumed = true
	deadline := time.Now().Add((1 + treePatience) * c.timeout)
	c.errand(func() {
		for pause := lookLag / 4; c.sleep(c.alive, pause, nil) == nil; pause = min(2*pause, longestBackoff) {
			if done, err := c.deliver(c.alive, load); done || err == nil && time.Now().After(deadline) {
				_ = os.Remove(load.file)
				return
			}
		}
	})
}

// deliver reports whether the folder has moved. Its only error is that the server cannot be reached.
func (c *Client) deliver(ctx context.Context, load *cargo) (moved bool, err error) {
	if _, err := c.Stat(ctx, string(load.From)); !errors.Is(err, ErrNotFound) && load.Members[0].ID == "" {
		return false, unreachable(ctx, err) // only an id could tell our members from others at the new path
	}
	if _, err := c.Stat(ctx, string(load.To)); err != nil {
		return false, unreachable(ctx, err)
	}
	var group errgroup.Group
	group.SetLimit(parallelMeasures)
	kept := make([]Verdict, len(load.Members))
	for i, m := range load.Members {
		group.Go(func() (err error) {
			kept[i], err = c.restore(ctx, below(string(load.To), string(m.Path)), m)
			if err != nil && unreachable(ctx, err) == nil && !errors.Is(err, ErrNotFound) {
				c.log.Warn("a folder is renamed, but a member's mode, link or attributes are not", "path", below(string(load.To), string(m.Path)), "err", err)
			}
			return unreachable(ctx, err)
		})
	}
	if err := group.Wait(); err != nil {
		return false, err
	}
	verdict := Unknown
	for i, m := range load.Members {
		if moved = moved || kept[i] != Unknown; m.Path != "" || kept[i] == Disproved {
			verdict = max(verdict, kept[i])
		}
	}
	// What is in place may have been put there by us before a crash, or be left over from an earlier visit.
	if verdict == Disproved || verdict == Proved && !load.resumed && !c.caps.Load().nextcloud {
		c.saw(membersKeepProperties, verdict == Proved)
	}
	return moved, nil
}

// restore gives a member its properties, and returns whether it had kept them.
func (c *Client) restore(ctx context.Context, path string, m member) (Verdict, error) {
	now, err := c.Stat(ctx, path)
	switch {
	case err != nil:
		return Unknown, err
	case now.Dir != m.Dir || now.ID != m.ID || m.ID == "" && now.Size != m.Size:
		return Unknown, nil
	}
	kept := Proved
	if now.Meta != m.Properties[MetaProperty().Name] {
		kept = Disproved
		c.saw(membersKeepProperties, false)
	} else if len(m.Properties) == 1 { // otherwise the values of its attributes may be left-over ones
		return kept, nil
	}
	update := PropertyUpdate{Set: map[Property]string{}}
	for name, value := range m.Properties {
		update.Set[Property{Namespace, name}] = value
	}
	return kept, c.Retry(ctx, func() error { return c.SetProperties(ctx, path, m.Dir, update, nil) })
}

func unreachable(ctx context.Context, err error) error {
	if errors.Is(err, ErrUnreachable) || errors.Is(err, errClosed) {
		return err
	}
	return ctx.Err()
}

// resumeRenames finishes what an earlier client left in Options.State.
func (c *Client) resumeRenames(ctx context.Context) {
	entries, _ := os.ReadDir(c.state) // there may be none
	for _, entry := range entries {
		load := &cargo{file: filepath.Join(c.state, entry.Name()), resumed: true}
		if filepath.Ext(load.file) != ".json" {
			continue
		}
		data, err := os.ReadFile(load.file)
		if err = errors.Join(err, json.Unmarshal(data, load)); err != nil || load.Format != cargoFormat || len(load.Members) == 0 {
			c.log.Warn("cannot read the record of a folder's rename, so its members may lack their modes and links", "file", load.file, "err", err)
			continue
		}
		c.deliverOrPostpone(ctx, load, true)
	}
}
