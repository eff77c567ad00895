package davfs2

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
)

// entry is what davfs2 knew of one name.
type entry struct {
	path           string
	dir            bool
	mode, uid, gid uint32
}

// node is a root, dir, reg or backup element. davfs2 writes a folder's members after its own fields.
type node struct {
	Name  *string `xml:"name"`
	Mode  string  `xml:"mode"`
	UID   string  `xml:"uid"`
	GID   string  `xml:"gid"`
	Dirs  []node  `xml:"dir"`
	Files []node  `xml:"reg"`
}

// readIndex returns the entries that it can read, also beside an error.
func readIndex(r io.Reader) (entries []entry, err error) {
	var root struct {
		XMLName xml.Name `xml:"root"`
		node
	}
	if err = xml.NewDecoder(r).Decode(&root); errors.Is(err, io.EOF) {
		err = errors.New("it is empty")
	}
	var visit func(folder string, n node)
	visit = func(folder string, n node) {
		for _, members := range []struct {
			nodes []node
			dir   bool
		}{{n.Files, false}, {n.Dirs, true}} {
			for _, member := range members.nodes {
				e, bad := member.entry(folder, members.dir)
				if bad != nil {
					if err == nil {
						err = bad
					}
					continue
				}
				entries = append(entries, e)
				visit(e.path, member)
			}
		}
	}
	visit("", root.node)
	return entries, err
}

func (n node) entry(folder string, dir bool) (entry, error) {
	if n.Name == nil || *n.Name == "" || *n.Name == "." || *n.Name == ".." || strings.Contains(*n.Name, "/") {
		return entry{}, fmt.Errorf("an entry in %q has no usable name", "/"+folder)
	}
	e := entry{path: davpath.Join(folder, *n.Name), dir: dir}
	mode, modeErr := strconv.ParseUint(strings.TrimSpace(n.Mode), 8, 32)
	uid, uidErr := parseID(n.UID)
	gid, gidErr := parseID(n.GID)
	if errors.Join(modeErr, uidErr, gidErr) != nil {
		return entry{}, fmt.Errorf("the mode or owner of %q is not a number", e.path)
	}
	e.mode, e.uid, e.gid = uint32(mode), uid, gid
	return e, nil
}

// parseID takes the large ids that davfs2 prints as negative numbers.
func parseID(text string) (uint32, error) {
	id, err := strconv.ParseInt(strings.TrimSpace(text), 10, 33)
	return uint32(id), err
}
