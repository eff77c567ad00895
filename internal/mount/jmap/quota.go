package jmap

import (
	"slices"

	"github.com/davfs/davfs/davclient"
)

// The units that a quota is measured in.
const (
	Octets = "octets"
	Count  = "count"
)

// Quota is one limit on files. The JSON names are public: scripts read them.
type Quota struct {
	ID          string `json:"id"`
	Name        string `json:"name"`
	Description string `json:"description"`
	// Scope is "account", "domain" or "global".
	Scope string `json:"scope"`
	// Unit is Octets or Count.
	Unit      string `json:"resource_type"`
	Used      int64  `json:"used"`
	WarnLimit Figure `json:"warn_limit"`
	SoftLimit Figure `json:"soft_limit"`
	HardLimit int64  `json:"hard_limit"`
}

// Available is what is left below the hard limit.
func (q Quota) Available() int64 { return max(q.HardLimit-q.Used, 0) }

// record is a Quota object as RFC 9425 section 4.1 spells it.
type record struct {
	ID           string   `json:"id"`
	Name         string   `json:"name"`
	Description  string   `json:"description"`
	Scope        string   `json:"scope"`
	ResourceType string   `json:"resourceType"`
	Types        []string `json:"types"`
	Used         Figure   `json:"used"`
	WarnLimit    Figure   `json:"warnLimit"`
	SoftLimit    Figure   `json:"softLimit"`
	HardLimit    Figure   `json:"hardLimit"`
}

func (r record) coversFiles() bool {
	// Reading a missing hard limit as zero would show a full disk.
	return slices.Contains(r.Types, "FileNode") && r.Used.Known && r.HardLimit.Known &&
		(r.ResourceType == Octets || r.ResourceType == Count)
}

func (r record) quota() Quota {
	return Quota{
		ID: r.ID, Name: r.Name, Description: r.Description, Scope: r.Scope, Unit: r.ResourceType,
		Used: r.Used.Value, WarnLimit: r.WarnLimit, SoftLimit: r.SoftLimit, HardLimit: r.HardLimit.Value,
	}
}

func tightest(quotas []Quota, unit string) davclient.Quota {
	least := davclient.Quota{Used: -1, Available: -1}
	for _, q := range quotas {
		if q.Unit == unit && (least.Available < 0 || q.Available() < least.Available) {
			least = davclient.Quota{Used: q.Used, Available: q.Available()}
		}
	}
	return least
}
