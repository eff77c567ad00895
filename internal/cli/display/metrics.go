package display

import (
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	model "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"

	"github.com/davfs/davfs/internal/mount/control"
	"github.com/davfs/davfs/internal/mount/traffic"
)

// Metrics writes Prometheus's text format. silent are the mount points that could not be asked.
// The names are public: dashboards use them.
func Metrics(w io.Writer, statuses []control.Status, silent []string) error {
	all := families{}
	const upHelp = "1 if the mount's daemon answers."
	// A mount point can have two daemons, when a container has kept the earlier one. Series must not repeat.
	seen := map[string]bool{}
	for _, s := range statuses {
		if !s.OutOfSight && !seen[s.Dir] {
			seen[s.Dir] = true
			series{all, s.Dir}.gauge("up", upHelp, 1)
			series{all, s.Dir}.describe(s)
		}
	}
	for _, dir := range silent {
		if !seen[dir] {
			series{all, dir}.gauge("up", upHelp, 0)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if _, err := expfmt.MetricFamilyToText(w, all[name]); err != nil {
			return err
		}
	}
	return nil
}

type families map[string]*model.MetricFamily

// series adds the metrics of one mount.
type series struct {
	all families
	dir string
}

func (m series) describe(s control.Status) {
	m.gauge("connected", "1 if the server answers and accepts the login.", oneIf(s.Connected))
	m.gauge("login_rejected", "1 if the server rejects the login.", oneIf(s.LoginRejected))
	m.gauge("backlog_changes", "Changes that the server has not confirmed.", float64(s.Backlog.Changes))
	m.gauge("backlog_bytes", "Content that the server has not confirmed.", float64(s.Backlog.Bytes))
	var age time.Duration
	if !s.Health.OldestChange.IsZero() {
		age = max(time.Since(s.Health.OldestChange), 0)
	}
	m.gauge("backlog_age_seconds", "Age of the oldest change that the server has not confirmed.", age.Seconds())
	m.gauge("conflicts", "Conflicts that are not settled.", float64(len(s.Conflicts)))
	m.gauge("kept_files", "Files that wait for davfs recover.", float64(keptFiles(s)))
	m.gauge("locks", "Locks that the mount holds on the server.", float64(len(s.Locks)))
	m.gauge("cache_bytes", "Size of the content cache.", float64(s.CacheBytes))
	m.counter("cache_hits_total", "Reads that found all of their bytes in the cache.", float64(s.CacheHits))
	m.counter("cache_misses_total", "Reads that waited for the server.", float64(s.CacheMisses))
	if s.Quota.Used.Known {
		m.gauge("quota_used_bytes", "Space in use at the mount's root.", float64(s.Quota.Used.Value))
	}
	if s.Quota.Available.Known {
		m.gauge("quota_available_bytes", "Space left at the mount's root.", float64(s.Quota.Available.Value))
	}
	m.counter("sent_bytes_total", "Bodies of the requests that the server accepted.", float64(s.Health.Traffic.Sent))
	m.counter("received_bytes_total", "Bodies of the server's replies.", float64(s.Health.Traffic.Received))
	for _, method := range s.Health.Traffic.Methods {
		m.requests(method)
	}
}

func (m series) requests(method traffic.Method) {
	for _, result := range slices.Sorted(maps.Keys(method.Results)) {
		m.counter("requests_total", "Requests, by method and by status code, cancelled or error.",
			float64(method.Results[result]), "method", method.Name, "result", result)
	}
	histogram := &model.Histogram{SampleCount: &method.Answered, SampleSum: &method.Seconds}
	for i, bound := range traffic.Bounds()[:min(len(traffic.Bounds()), len(method.Within))] {
		histogram.Bucket = append(histogram.Bucket, &model.Bucket{UpperBound: &bound, CumulativeCount: &method.Within[i]})
	}
	m.add("request_duration_seconds", "Time from the start of a request to the headers of its reply.",
		model.MetricType_HISTOGRAM, &model.Metric{Histogram: histogram}, "method", method.Name)
}

func (m series) gauge(name, help string, value float64) {
	m.add(name, help, model.MetricType_GAUGE, &model.Metric{Gauge: &model.Gauge{Value: &value}})
}

func (m series) counter(name, help string, value float64, labels ...string) {
	m.add(name, help, model.MetricType_COUNTER, &model.Metric{Counter: &model.Counter{Value: &value}}, labels...)
}

// add takes labels as name, value, name, value.
func (m series) add(name, help string, kind model.MetricType, metric *model.Metric, labels ...string) {
	for pair := range slices.Chunk(append([]string{"mount", strings.ToValidUTF8(m.dir, "\uFFFD")}, labels...), 2) {
		metric.Label = append(metric.Label, &model.LabelPair{Name: &pair[0], Value: &pair[1]})
	}
	if m.all[name] == nil {
		m.all[name] = &model.MetricFamily{Name: new("davfs_" + name), Help: &help, Type: &kind}
	}
	m.all[name].Metric = append(m.all[name].Metric, metric)
}

func oneIf(yes bool) float64 {
	if yes {
		return 1
	}
	return 0
}
