// Package jmaptest is a stand-in for a JMAP server with quotas, written from RFC 8620 and RFC 9425.
// No packaged server that the tests can run has RFC 9425.
package jmaptest

import (
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"sync"
)

// Where the stand-in answers. WellKnown redirects to the session.
const (
	WellKnown   = "/.well-known/jmap"
	SessionPath = "/jmap/session"
	APIPath     = "/jmap/api"
)

// The capabilities that the stand-in offers unless told otherwise.
const (
	Core     = "urn:ietf:params:jmap:core"
	Quotas   = "urn:ietf:params:jmap:quota"
	FileNode = "urn:ietf:params:jmap:filenode"
	Mail     = "urn:ietf:params:jmap:mail"
)

const account = "u1"

// Quota is the object of RFC 9425 section 4.1.
type Quota struct {
	ID           string   `json:"id"`
	ResourceType string   `json:"resourceType"`
	Used         int64    `json:"used"`
	HardLimit    int64    `json:"hardLimit"`
	Scope        string   `json:"scope"`
	Name         string   `json:"name"`
	Types        []string `json:"types"`
	WarnLimit    *int64   `json:"warnLimit"`
	SoftLimit    *int64   `json:"softLimit"`
	Description  *string  `json:"description"`
}

// Server is an http.Handler. Set its fields before it serves.
type Server struct {
	Capabilities []string
	APIURL       string
	// MaxChanges, if not 0, is how many states one Quota/changes covers.
	MaxChanges int

	mu sync.Mutex // guards the rest
	// history holds the quotas by id at each state. Forgotten states are nil.
	history []map[string]Quota
	calls   []string
}

// New returns a server with the given quotas.
func New(quotas ...Quota) *Server {
	s := &Server{Capabilities: []string{Core, Quotas, FileNode, Mail}, APIURL: APIPath}
	s.Set(quotas...)
	return s
}

// Set replaces all quotas, in a new state.
func (s *Server) Set(quotas ...Quota) {
	s.mu.Lock()
	defer s.mu.Unlock()
	state := map[string]Quota{}
	for _, q := range quotas {
		state[q.ID] = q
	}
	s.history = append(s.history, state)
}

// ForgetHistory makes Quota/changes fail for every state but the present.
func (s *Server) ForgetHistory() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.history[:len(s.history)-1])
}

// Calls returns what was asked since the last time: "session", "get all", "get" or "changes".
func (s *Server) Calls() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	calls := s.calls
	s.calls = nil
	return calls
}

type object = map[string]any

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	w.Header().Set("Content-Type", "application/json")
	switch r.Method + " " + r.URL.Path {
	case "GET " + WellKnown:
		http.Redirect(w, r, SessionPath, http.StatusTemporaryRedirect)
	case "GET " + SessionPath:
		s.calls = append(s.calls, "session")
		_ = json.NewEncoder(w).Encode(s.session())
	case "POST " + APIPath:
		s.serveAPI(w, r)
	default:
		http.NotFound(w, r)
	}
}

func (s *Server) session() object {
	offered, primary := object{}, object{}
	for _, capability := range s.Capabilities {
		offered[capability], primary[capability] = object{}, account
	}
	return object{
		"capabilities": offered, "primaryAccounts": primary, "apiUrl": s.APIURL, "state": "s0",
		"accounts": object{account: object{"name": "user", "isPersonal": true, "accountCapabilities": offered}},
	}
}

type arguments struct {
	AccountID  string
	SinceState string
	IDs        []string
	Reference  *struct{ ResultOf, Name, Path string } `json:"#ids"`
}

func (s *Server) serveAPI(w http.ResponseWriter, r *http.Request) {
	var request struct {
		Using       []string
		MethodCalls [][3]json.RawMessage
	}
	unknown := func(capability string) bool { return !slices.Contains(s.Capabilities, capability) }
	if r.Header.Get("Content-Type") != "application/json" || json.NewDecoder(r.Body).Decode(&request) != nil ||
		slices.ContainsFunc(request.Using, unknown) {
		http.Error(w, `{"type":"urn:ietf:params:jmap:error:notRequest"}`, http.StatusBadRequest)
		return
	}
	var responses [][3]any
	results := map[[2]string]object{}
	for _, call := range request.MethodCalls {
		var name, id string
		var args arguments
		for i, part := range []any{&name, &args, &id} {
			_ = json.Unmarshal(call[i], part)
		}
		result, failure := s.invoke(name, args, request.Using, results)
		if failure != "" {
			name, result = "error", object{"type": failure}
		}
		results[[2]string{name, id}] = result
		responses = append(responses, [3]any{name, result, id})
	}
	_ = json.NewEncoder(w).Encode(object{"methodResponses": responses, "sessionState": "s0"})
}

func (s *Server) invoke(name string, args arguments, using []string, earlier map[[2]string]object) (result object, failure string) {
	if ref := args.Reference; ref != nil {
		var ok bool
		if args.IDs, ok = earlier[[2]string{ref.Name, ref.ResultOf}][ref.Path[1:]].([]string); !ok {
			return nil, "invalidResultReference"
		}
	}
	switch {
	case !slices.Contains(using, Quotas):
		return nil, "unknownMethod"
	case args.AccountID != account:
		return nil, "accountNotFound"
	case name == "Quota/get":
		return s.get(args.IDs, using), ""
	case name == "Quota/changes":
		return s.changes(args.SinceState)
	}
	return nil, "unknownMethod"
}

func (s *Server) get(ids, using []string) object {
	present, call := s.history[len(s.history)-1], "get"
	if ids == nil {
		ids, call = slices.Sorted(maps.Keys(present)), "get all"
	}
	s.calls = append(s.calls, call)
	list, notFound := []Quota{}, []string{}
	capabilityOf := map[string]string{"FileNode": FileNode, "Email": Mail}
	for _, id := range ids {
		// Section 4.1: types that the client did not ask for are left out, and so is a quota with none left.
		q := present[id]
		q.Types = slices.DeleteFunc(slices.Clone(q.Types), func(t string) bool { return !slices.Contains(using, capabilityOf[t]) })
		if len(q.Types) == 0 {
			notFound = append(notFound, id)
		} else {
			list = append(list, q)
		}
	}
	return object{"accountId": account, "state": strconv.Itoa(len(s.history) - 1), "list": list, "notFound": notFound}
}

func (s *Server) changes(since string) (result object, failure string) {
	s.calls = append(s.calls, "changes")
	from, err := strconv.Atoi(since)
	if err != nil || from < 0 || from >= len(s.history) || s.history[from] == nil {
		return nil, "cannotCalculateChanges"
	}
	to := len(s.history) - 1
	if s.MaxChanges > 0 {
		to = min(to, from+s.MaxChanges)
	}
	created, updated, destroyed := []string{}, []string{}, []string{}
	for id := range s.history[to] {
		if _, existed := s.history[from][id]; !existed {
			created = append(created, id)
		} else if to > from {
			updated = append(updated, id)
		}
	}
	for id := range s.history[from] {
		if _, exists := s.history[to][id]; !exists {
			destroyed = append(destroyed, id)
		}
	}
	return object{
		"accountId": account, "oldState": since, "newState": strconv.Itoa(to), "hasMoreChanges": to < len(s.history)-1,
		"created": created, "updated": updated, "destroyed": destroyed, "updatedProperties": nil,
	}, ""
}
