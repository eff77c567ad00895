package davclient

import (
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/davfs/davfs/internal/base/davpath"
)

const (
	maxCapabilitiesBody = 1 << 20
	longestOwnCloudName = 250
)

// ownCloudCapabilities is the part of the OCS capabilities document that matters here.
type ownCloudCapabilities struct {
	Version struct {
		String string `json:"string"`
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
func (c *Client) discoverOwnCloud(ctx context.Context, caps *Capabilities, nextcloud bool) error {
	caps.Server = "ownCloud"
	if nextcloud {
		caps.Server = "Nextcloud"
	}
	caps.SetsModTime, caps.MoveDropsID, caps.ownCloud, caps.RefreshFromStart, caps.mayReplaceWhole = true, true, true, nextcloud, true
	caps.PartialUpdates, caps.Executable, caps.nextcloud = false, false, nextcloud

	installation, endpoint, ok := strings.Cut(caps.root, "/remote.php/")
	if !ok {
		return nil // a public share or a rewritten URL, whose other endpoints cannot be found
	}
	offered, err := c.fetchOwnCloudCapabilities(ctx, installation)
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
	caps.Server = strings.TrimSpace(caps.Server + " " + printable(offered.Version.String))
	caps.names = &nameRules{
		names: lower(slices.Concat(files.Names, files.Blacklisted)), stems: lower(files.Stems),
		characters: lower(files.Characters), endings: lower(files.Endings),
	}
	// Rules that older versions have and do not publish. Its relatives refuse what they must by themselves.
	if nextcloud {
		caps.names.characters, caps.names.endings = append(caps.names.characters, `\`), append(caps.names.endings, ".part")
		caps.names.longest, caps.names.noControls = longestOwnCloudName, true
	}
	if offered.Capabilities.DAV.Chunking == "" {
		return nil
	}

	dav := installation + "/remote.php/dav/"
	var user, folder string
	if rest, ok := strings.CutPrefix(endpoint, "dav/files/"); ok {
		user, folder, _ = strings.Cut(rest, "/")
	} else if folder, ok = strings.CutPrefix(endpoint, "webdav/"); ok {
		if user, err = c.currentUser(ctx, dav); err != nil {
			return optional(err)
		}
	}
	if user != "" {
		limits := files.ChunkedUpload
		caps.ChunkedUploads = true
		caps.chunks = chunking{
			uploads:  dav + "uploads/" + user + "/",
			files:    dav + "files/" + user + "/" + folder,
			size:     max(min(cmp.Or(max(limits.MaxSize, 0), preferredChunk), preferredChunk), smallestChunk),
			parallel: min(cmp.Or(max(limits.MaxParallel, 0), parallelChunks), parallelChunks),
		}
	}
	return nil
}

// optional drops the failure of a request that we can do without, unless it is likely to pass.
func optional(err error) error {
	if IsTransient(err) && statusCode(err) != http.StatusInternalServerError {
		return err
	}
	return nil
}

func (c *Client) fetchOwnCloudCapabilities(ctx context.Context, installation string) (*ownCloudCapabilities, error) {
	req := newRequest(http.MethodGet, "ocs/v1.php/cloud/capabilities", installation+"/ocs/v1.php/cloud/capabilities")
	req.query = "format=json"
	req.header.Set("OCS-APIRequest", "true")
	resp, err := c.send(ctx, req)
	if err != nil {
		return nil, err
	}
	defer resp.close()
	var document struct {
		OCS struct {
			Data ownCloudCapabilities `json:"data"`
		} `json:"ocs"`
	}
	err = json.NewDecoder(io.LimitReader(resp.Body, maxCapabilitiesBody)).Decode(&document)
	return &document.OCS.Data, err
}

// currentUser returns the escaped user id, which need not be the login name.
func (c *Client) currentUser(ctx context.Context, dav string) (user string, err error) {
	req := newPropfind("", dav, depthSelf, "<D:current-user-principal/>")
	_, err = c.multistatus(ctx, req, func(_ *response, e entry) error {
		principal, _ := cleanHref(e.property(davSpace, "current-user-principal").text(), "")
		_, id := davpath.Split(principal)
		user = string(appendEscaped(nil, id))
		return errEnough
	})
	return user, err
}
