package remote

import (
	"context"
	"strings"

	"github.com/davfs/davfs/internal/base/version"
	"github.com/davfs/davfs/internal/dav/proof"
)

// Versions translates between files as the server lists them and as callers know them.
type Versions struct {
	server      *proof.Server
	aliases     tagAliases
	corrections corrections
	saves       recentSaves
}

// ExpectEmpty spares the check of a listed 0 for a file that we have just made empty.
func (v *Versions) ExpectEmpty(path string) { v.corrections.set(path, correction{}) }

// Forget drops what is known of a file whose content we have changed.
func (v *Versions) Forget(path string) { v.corrections.forget(path) }

// Measured reports whether the length of that version has been taken from its content.
func (v *Versions) Measured(path string, version Resource) bool {
	_, applies := v.corrections.about(path, version)
	return applies
}

// Renamed reports whether callers know the file by another version than the server's.
func (v *Versions) Renamed(path string) bool {
	known, _ := v.corrections.get(path)
	return known.version != ""
}

// WireTag returns the tag to send for a version, or "" if it has none that fits into a header.
// Folders have none: their tags change with every member.
func (v *Versions) WireTag(ctx context.Context, path string, version *Resource) (string, error) {
	if version == nil || version.Dir {
		return "", nil
	}
	tag, err := v.aliases.actual(ctx, path, version.ETag)
	if !FitsHeader(tag) {
		return "", err
	}
	return tag, err
}

// FitsHeader also rules out markup, which Subversion's tags can have, escaped differently in a listing.
func FitsHeader(tag string) bool {
	return !strings.ContainsFunc(tag, func(r rune) bool { return r < ' ' || r == 0x7f || strings.ContainsRune(`"]&<>`, r) })
}

// Moved has what is known of files follow a rename, or a removal if to is empty.
func (v *Versions) Moved(from, to string, dir bool) {
	v.aliases.mu.Lock()
	relocate(v.aliases.byPath, from, to, dir)
	v.aliases.mu.Unlock()
	v.corrections.mu.Lock()
	relocate(v.corrections.byPath, from, to, dir)
	v.corrections.mu.Unlock()
}

// Translate turns a file as the server lists it into the file as callers know it.
func (v *Versions) Translate(ctx context.Context, path string, r *Resource) error {
	_, err := v.translate(ctx, path, r)
	return err
}

func (v *Versions) translate(ctx context.Context, path string, r *Resource) (known correction, err error) {
	if r.ETag, err = v.aliases.shown(ctx, path, r.ETag); err != nil || r.Dir {
		return correction{}, err
	}
	known, applies := v.corrections.about(path, *r)
	if !applies {
		return correction{}, nil
	}
	r.Size, r.version, r.Mislisted = known.size, known.version, known.size != known.listed.Size
	if r.hashes != nil {
		r.hashes = &hashes{size: r.Size, settles: r.hashes.settles}
	}
	return known, nil
}

// MayHideAChange reports whether the server could take another content for that version.
func (v *Versions) MayHideAChange(path string, version Resource) bool {
	if version.ETag != "" && v.server.Proved(proof.FineTags) {
		return false
	}
	known, ok := v.corrections.get(path)
	return version.Unsettled || ok && (known.saved != nil || known.version != "")
}

// Equate tells the client that the file at path, which Stat or List has just given as now, holds
// what it held as before, so that it goes on being that version for as long as it is unchanged.
func (v *Versions) Equate(path string, before, now Resource) {
	if Compare(now, before) != version.Different {
		return
	}
	if now.ETag != "" && before.ETag != "" {
		v.aliases.replace(path, before.ETag, now.ETag)
		return
	}
	now.version = ""
	v.corrections.set(path, correction{listed: VersionOf(now), size: now.Size, version: before.Version()})
}
