package jmap

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
)

// invocation is a method call or its response, RFC 8620 section 3.2.
type invocation struct {
	name, id string
	args     arguments
}

// arguments has the fields of /get and /changes, in both directions.
type arguments struct {
	AccountID  string     `json:"accountId"`
	IDs        jsonNull   `json:"ids,omitzero"`
	IDsFrom    *reference `json:"#ids,omitempty"`
	SinceState string     `json:"sinceState,omitempty"`

	State     string   `json:"state,omitempty"`
	List      []record `json:"list,omitempty"`
	NotFound  []string `json:"notFound,omitempty"`
	NewState  string   `json:"newState,omitempty"`
	HasMore   bool     `json:"hasMoreChanges,omitempty"`
	Destroyed []string `json:"destroyed,omitempty"`
	ErrorType string   `json:"type,omitempty"`
}

// jsonNull is written as null when true. For "ids", null means all of them.
type jsonNull bool

func (jsonNull) MarshalJSON() ([]byte, error) { return []byte("null"), nil }

type reference struct {
	ResultOf string `json:"resultOf"`
	Name     string `json:"name"`
	Path     string `json:"path"`
}

func (i invocation) MarshalJSON() ([]byte, error) { return json.Marshal([]any{i.name, i.args, i.id}) }

func (i *invocation) UnmarshalJSON(data []byte) error {
	return json.Unmarshal(data, &[]any{&i.name, &i.args, &i.id})
}

// read brings the records up to date.
func (c *Client) read(ctx context.Context) error {
	if c.session == nil || c.session.outdated {
		s, err := c.fetchSession(ctx)
		if err != nil {
			return err
		}
		c.session, c.state = s, ""
	}
	if c.state != "" && c.readChanges(ctx) == nil {
		return nil
	}
	results, err := c.call(ctx, invocation{"Quota/get", "all", arguments{IDs: true}})
	if err != nil {
		return err
	}
	c.state, c.records = results[0].State, map[string]record{}
	c.merge(results[0])
	return nil
}

// readChanges fetches whole records, which are small, rather than only their updatedProperties.
func (c *Client) readChanges(ctx context.Context) error {
	results, err := c.call(ctx,
		invocation{"Quota/changes", "changes", arguments{SinceState: c.state}},
		invocation{"Quota/get", "created", arguments{IDsFrom: &reference{"changes", "Quota/changes", "/created"}}},
		invocation{"Quota/get", "updated", arguments{IDsFrom: &reference{"changes", "Quota/changes", "/updated"}}})
	if err != nil {
		return err
	}
	if results[0].HasMore {
		return errors.New("more changes than one reply holds")
	}
	c.state = results[0].NewState
	for _, result := range results {
		c.merge(result)
	}
	return nil
}

func (c *Client) merge(result arguments) {
	for _, id := range slices.Concat(result.Destroyed, result.NotFound) {
		delete(c.records, id)
	}
	for _, r := range result.List {
		c.records[r.ID] = r
	}
}

// call sends the calls in one request and returns a result for each, or the first failure.
func (c *Client) call(ctx context.Context, calls ...invocation) ([]arguments, error) {
	for i := range calls {
		calls[i].args.AccountID = c.session.account
	}
	request, err := json.Marshal(struct {
		Using []string     `json:"using"`
		Calls []invocation `json:"methodCalls"`
	}{c.session.using, calls})
	if err != nil {
		return nil, err
	}
	body, _, err := c.exchange(ctx, http.MethodPost, c.session.apiURL, request)
	if err != nil {
		return nil, err
	}
	var reply struct {
		Responses    []invocation `json:"methodResponses"`
		SessionState string       `json:"sessionState"`
	}
	if err := json.Unmarshal(body, &reply); err != nil {
		return nil, fmt.Errorf("the reply is not JMAP: %w", err)
	}
	c.session.outdated = reply.SessionState != c.session.state
	results := make([]arguments, len(calls))
	for i, call := range calls {
		at := slices.IndexFunc(reply.Responses, func(r invocation) bool { return r.id == call.id })
		if at < 0 {
			return nil, fmt.Errorf("%s got no response", call.name)
		}
		if results[i] = reply.Responses[at].args; reply.Responses[at].name != call.name {
			return nil, fmt.Errorf("%s failed: %s", call.name, results[i].ErrorType)
		}
	}
	return results, nil
}
