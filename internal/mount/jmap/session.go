package jmap

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"

	"github.com/davfs/davfs/internal/mount/auth"
)

const (
	coreCapability  = "urn:ietf:params:jmap:core"
	quotaCapability = "urn:ietf:params:jmap:quota"
	fileCapability  = "urn:ietf:params:jmap:filenode"

	maxReplyBytes = 4 << 20
	maxRedirects  = 5
)

// session is what we need of the Session resource, RFC 8620 section 2.
type session struct {
	apiURL  string
	account string
	state   string
	using   []string
	// outdated means that the server has announced another state.
	outdated bool
}

type capabilities map[string]json.RawMessage

type sessionResource struct {
	Capabilities capabilities `json:"capabilities"`
	Accounts     map[string]struct {
		Personal     bool         `json:"isPersonal"`
		Capabilities capabilities `json:"accountCapabilities"`
	} `json:"accounts"`
	PrimaryAccounts map[string]string `json:"primaryAccounts"`
	APIURL          string            `json:"apiUrl"`
	State           string            `json:"state"`
}

func (c *Client) fetchSession(ctx context.Context) (*session, error) {
	body, from, err := c.exchange(ctx, http.MethodGet, c.sessionURL, nil)
	if err != nil {
		return nil, err
	}
	var resource sessionResource
	if json.Unmarshal(body, &resource) != nil || resource.APIURL == "" {
		return nil, errors.New("the jmap URL is not a JMAP session; it is usually https://HOST/.well-known/jmap")
	}
	if resource.Capabilities[quotaCapability] == nil {
		return nil, errors.New("the server's JMAP lacks " + quotaCapability + " (RFC 9425)")
	}
	api, err := from.Parse(resource.APIURL)
	if err != nil {
		return nil, fmt.Errorf("the session's apiUrl: %w", err)
	}
	if err := checkOrigin(from, api); err != nil {
		return nil, err
	}
	s := &session{
		apiURL: api.String(), account: resource.quotaAccount(), state: resource.State,
		using: []string{coreCapability, quotaCapability},
	}
	if s.account == "" {
		return nil, errors.New("none of this user's JMAP accounts has quotas")
	}
	// The server hides the quotas of types that we do not ask for, and refuses a capability that it lacks.
	if resource.Capabilities[fileCapability] != nil {
		s.using = append(s.using, fileCapability)
	}
	return s, nil
}

// quotaAccount prefers the account that holds the user's files.
func (s sessionResource) quotaAccount() string {
	candidates := []string{s.PrimaryAccounts[fileCapability], s.PrimaryAccounts[quotaCapability]}
	for _, id := range slices.Sorted(maps.Keys(s.Accounts)) {
		if s.Accounts[id].Personal {
			candidates = append(candidates, id)
		}
	}
	for _, id := range candidates {
		if s.Accounts[id].Capabilities[quotaCapability] != nil {
			return id
		}
	}
	return s.PrimaryAccounts[quotaCapability]
}

// exchange returns the body of a successful reply, and the URL that gave it.
func (c *Client) exchange(ctx context.Context, method, target string, body []byte) ([]byte, *url.URL, error) {
	request, err := http.NewRequestWithContext(ctx, method, target, bytes.NewReader(body))
	if err != nil {
		return nil, nil, err
	}
	request.Header.Set("Accept", "application/json")
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, nil, fmt.Errorf("%s %s: %d %s", method, request.URL.Path, response.StatusCode, http.StatusText(response.StatusCode))
	}
	reply, err := io.ReadAll(http.MaxBytesReader(nil, response.Body, maxReplyBytes))
	if err != nil {
		return nil, nil, fmt.Errorf("%s %s: %w", method, request.URL.Path, err)
	}
	return reply, response.Request.URL, nil
}

func stayOnOrigin(next *http.Request, via []*http.Request) error {
	if len(via) > maxRedirects {
		return errors.New("too many redirects")
	}
	return checkOrigin(via[0].URL, next.URL)
}

func checkOrigin(named, other *url.URL) error {
	if !auth.SameOrigin(named, other) {
		return fmt.Errorf("the server points to %s://%s, but credentials go only to %s://%s; if you trust it, name it in the jmap option",
			other.Scheme, other.Host, named.Scheme, named.Host)
	}
	return nil
}
