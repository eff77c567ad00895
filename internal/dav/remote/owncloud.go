package remote

import (
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
	"github.com/davfs/davfs/internal/dav/davxml"
	"github.com/davfs/davfs/internal/dav/fault"
	"github.com/davfs/davfs/internal/dav/naming"
	"github.com/davfs/davfs/internal/dav/proof"
	"github.com/davfs/davfs/internal/dav/transport"
)

const (
	maxCapabilitiesBody = 1 << 20
	preferredChunk      = 10 << 20
	smallestChunk       = 5 << 20
	parallelChunks      = 5
	longestOwnCloudName = 250
)

// ownCloudCapabilities is the part of the OCS capabilities document that matters here.
type ownCloudCapabilities struct {
	Version struct {
		String         string `json:"string"`
		Product        string `json:"product"`
		ProductVersion string `json:"productversion"`
	} `json:"version"`
	Capabilities struct {
		DAV struct {
			Chunking string `json:"chunking"`
		} `json:"dav"`
		Files struct {
			Blacklisted   []string `json:"blacklisted_files"`
			Names         []string `json:"forbidden_filenames"`
			Stems         []string `json:"forbidden_filename_basenames"`
			Characters    []string `json:"forbidden_filename_characters"`
			Endings       []string `json:"forbidden_filename_extensions"`
			ChunkedUpload struct {
				MaxSize     int64 `json:"max_size"`
				MaxParallel int   `json:"max_parallel_count"`
			} `json:"chunked_upload"`
		} `json:"files"`
	} `json:"capabilities"`
}

// discoverOwnCloud learns what ownCloud and its descendant Nextcloud add to WebDAV.
func (rd *Reader) discoverOwnCloud(ctx context.Context, caps *proof.Profile, nextcloud bool) error {
	caps.Server = "ownCloud"
	if nextcloud {
		caps.Server = "Nextcloud"
	}
	caps.SetsModTime, caps.MoveDropsID, caps.OwnCloud, caps.RefreshFromStart, caps.MayReplaceWhole = true, true, true, nextcloud, true
	caps.PartialUpdates, caps.Executable, caps.Nextcloud = false, false, nextcloud

	installation, endpoint, ok := strings.Cut(caps.Root, "/remote.php/")
	if !ok && !nextcloud {
		installation, _, ok = strings.Cut(caps.Root, "/dav/spaces/")
	}
	if !ok {
		return nil // a public share or a rewritten URL, whose other endpoints cannot be found
	}
	offered, err := rd.fetchOwnCloudCapabilities(ctx, installation)
	if err != nil {
		return optional(err)
	}
	files := offered.Capabilities.Files
	lower := func(list []string) []string {
		for i := range list {
			list[i] = strings.ToLower(list[i])
		}
		return list
	}
	caps.Server = strings.TrimSpace(caps.Server + " " + fault.Printable(offered.Version.String))
	// Only OpenCloud and oCIS name a product here.
	if v := offered.Version; !nextcloud && v.Product != "" && v.ProductVersion != "" {
		caps.Server = fault.Printable(v.Product + " " + v.ProductVersion)
		caps.SpaceTrash, caps.Drives = installation+"/remote.php/dav/spaces/trash-bin/", installation+"/graph/v1.0/drives/"
	}
	caps.Names = &proof.NameRules{
		Names: lower(slices.Concat(files.Names, files.Blacklisted)), Stems: lower(files.Stems),
		Characters: lower(files.Characters), Endings: lower(files.Endings),
	}
	// Rules that older versions have and do not publish. Its relatives refuse what they must by themselves.
	if nextcloud {
		caps.Names.Characters, caps.Names.Endings = append(caps.Names.Characters, `\`), append(caps.Names.Endings, ".part")
		caps.Names.Longest, caps.Names.NoControls = longestOwnCloudName, true
	}
	if offered.Capabilities.DAV.Chunking == "" {
		return nil
	}

	dav := installation + "/remote.php/dav/"
	var user, folder string
	if rest, ok := strings.CutPrefix(endpoint, "dav/files/"); ok {
		user, folder, _ = strings.Cut(rest, "/")
	} else if folder, ok = strings.CutPrefix(endpoint, "webdav/"); ok {
		if user, err = rd.currentUser(ctx, dav); err != nil {
			return optional(err)
		}
	}
	if user != "" {
		limits := files.ChunkedUpload
		caps.ChunkedUploads = true
		caps.Chunks = proof.Chunking{
			Uploads:  dav + "uploads/" + user + "/",
			Files:    dav + "files/" + user + "/" + folder,
			Size:     max(min(cmp.Or(max(limits.MaxSize, 0), preferredChunk), preferredChunk), smallestChunk),
			Parallel: min(cmp.Or(max(limits.MaxParallel, 0), parallelChunks), parallelChunks),
		}
	}
	return nil
}

// optional drops the failure of a request that we can do without, unless it is likely to pass.
func optional(err error) error {
	if fault.IsTransient(err) && fault.Code(err) != http.StatusInternalServerError {
		return err
	}
	return nil
}

func (rd *Reader) fetchOwnCloudCapabilities(ctx context.Context, installation string) (*ownCloudCapabilities, error) {
	req := transport.NewRequest(http.MethodGet, "ocs/v1.php/cloud/capabilities", installation+"/ocs/v1.php/cloud/capabilities")
	req.Query = "format=json"
	req.Header.Set("OCS-APIRequest", "true")
	resp, err := rd.wire.Send(ctx, req)
	if err != nil {
		return nil, err
	}
	defer resp.Close()
	var document struct {
		OCS struct {
			Data ownCloudCapabilities `json:"data"`
		} `json:"ocs"`
	}
	err = json.NewDecoder(io.LimitReader(resp.Body, maxCapabilitiesBody)).Decode(&document)
	return &document.OCS.Data, err
}

// currentUser returns the escaped user id, which need not be the login name.
func (rd *Reader) currentUser(ctx context.Context, dav string) (user string, err error) {
	req := transport.NewPropfind("", dav, transport.DepthSelf, "<D:current-user-principal/>")
	_, err = rd.wire.Multistatus(ctx, req, func(_ *transport.Response, e davxml.Entry) error {
		principal, _ := naming.CleanHref(e.Property(davxml.DAVSpace, "current-user-principal").Text(), "")
		_, id := davpath.Split(principal)
		user = string(naming.AppendEscaped(nil, id))
		return davxml.ErrEnough
	})
	return user, err
}
