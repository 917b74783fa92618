// Package metrics turns an overview of the cluster into Prometheus metrics.
//
// It keeps no numbers of its own, and so does no work between scrapes. The names and
// labels of the metrics are a promise to users: add to them, and change none.
//
// Package web calls it for /metrics.
package metrics

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"coppice/aggregate"
	"coppice/internal/core/api"
)

// Serve answers a scrape. A nil overview says that no decider answers.
func Serve(w http.ResponseWriter, r *http.Request, overview *api.Overview) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{overview}, collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}).ServeHTTP(w, r)
}

type collector struct{ overview *api.Overview }

// Describe declares nothing, which makes this an unchecked collector: the metrics
// that exist depend on the overview.
func (collector) Describe(chan<- *prometheus.Desc) {}

// Collect uses only names and fixed words as labels. Free text, such as a reason,
// would make the number of series unbounded.
func (c collector) Collect(out chan<- prometheus.Metric) {
	m := families(out)
	m.gauge("answering", "Whether a decider gave the cluster's state for this scrape.")(oneIf(c.overview != nil))
	if c.overview == nil {
		return
	}
	status := c.overview.Status
	m.cluster(status)
	m.apps(status.Apps)
	m.processes(status.Processes)
	m.hosts(status.Hosts)
	m.deciders(status)
	m.certificates(status)
	m.alerts(c.overview.Alerts)
}

// families declares metric families, whose samples go to the channel.
type families chan<- prometheus.Metric

// family adds one sample.
type family func(value float64, labels ...string)

func (m families) add(kind prometheus.ValueType, name, help string, labels []string) family {
	desc := prometheus.NewDesc("coppice_"+name, help, labels, nil)
	return func(value float64, values ...string) {
		metric, err := prometheus.NewConstMetric(desc, kind, value, values...)
		if err != nil {
			metric = prometheus.NewInvalidMetric(desc, err)
		}
		m <- metric
	}
}

func (m families) gauge(name, help string, labels ...string) family {
	return m.add(prometheus.GaugeValue, name, help, labels)
}

func (m families) counter(name, help string, labels ...string) family {
	return m.add(prometheus.CounterValue, name+"_total", help, labels)
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func (m families) cluster(s *api.Status) {
	m.gauge("cluster_info", "Always 1; the label is the cluster's name.", "name")(1, s.Cluster)
	m.gauge("quorum", "Whether the decider that answered is part of a voting majority.")(oneIf(s.Quorum))
	m.gauge("applying", "Whether a new definition waits to come into force.")(oneIf(s.Applying))
	m.gauge("log_index", "The last log entry that the decider has applied.")(float64(s.Index))
	m.gauge("warnings", "The number of warnings in the status.")(float64(len(s.Warnings)))
}

func (m families) apps(apps []api.App) {
	state := m.gauge("app_state", "Always 1; the label is the application's present state.", "app", "state")
	wanted := m.gauge("app_as_wanted", "Whether all of the application is as wanted.", "app")
	degraded := m.gauge("app_degraded", "Whether the application is up without all of its members.", "app")
	for _, app := range apps {
		name := string(app.Name)
		state(1, name, app.State.String())
		wanted(oneIf(app.AsWanted), name)
		degraded(oneIf(app.Degraded), name)
	}
}

func (m families) processes(processes []api.Process) {
	state := m.gauge("process_state", "Always 1; the labels are the process's present state and host.", "process", "state", "host")
	up := m.gauge("process_up", "Whether the process is up.", "process")
	wanted := m.gauge("process_as_wanted", "Whether the process is up, has finished, or was stopped by an operator.", "process")
	paused := m.gauge("process_paused", "Whether an operator has paused the process's recovery.", "process")
	restarts := m.counter("process_restarts", "How often the process was started again.", "process")
	for _, p := range processes {
		name := string(p.Name)
		state(1, name, p.State.String(), string(p.Host))
		up(oneIf(p.State == aggregate.Up), name)
		wanted(oneIf(p.AsWanted), name)
		paused(oneIf(p.Paused), name)
		restarts(float64(p.Restarts), name)
	}
}

func (m families) hosts(hosts []api.Host) {
	up := m.gauge("host_up", "Whether the deciders hear the host.", "host")
	lease := m.gauge("host_lease", "Always 1; the label is where the host's lease stands.", "host", "lease")
	epoch := m.gauge("host_epoch", "The epoch of the host's lease, which grows with each re-admission.", "host")
	drained := m.gauge("host_drained", "Whether the host is drained.", "host")
	failing := m.gauge("host_fence_failing", "Whether the last call of the host's fence agent failed.", "host")
	guarded := m.gauge("host_guarded", "Whether the host has a guard; absent unless its monitor is heard.", "host")
	unfit := m.gauge("host_unfit_processes", "The number of processes for which the host lacks something.", "host")
	for _, h := range hosts {
		name := string(h.Name)
		if h.MonitorPID != 0 {
			guarded(oneIf(h.GuardPID != 0), name)
		}
		unfit(float64(len(h.UnfitFor)), name)
		up(oneIf(h.State == aggregate.Up), name)
		lease(1, name, string(h.Lease))
		epoch(float64(h.Epoch), name)
		drained(oneIf(h.Drained), name)
		failing(oneIf(h.FenceError != ""), name)
	}
}

func (m families) deciders(s *api.Status) {
	up := m.gauge("decider_up", "Whether the decider is heard and votes.", "decider")
	coordinator := m.gauge("decider_coordinator", "Whether the decider is the coordinator.", "decider")
	for _, d := range s.Deciders {
		up(oneIf(d.State == aggregate.Up), string(d.Name))
		coordinator(oneIf(d.Name == s.Coordinator), string(d.Name))
	}
	m.gauge("broken_links", "The number of broken links between daemons that are both up.")(float64(len(s.BrokenLinks)))
}

func (m families) certificates(s *api.Status) {
	expiry := m.gauge("certificate_expiry_timestamp_seconds", "When a daemon's certificate expires, in Unix time.", "daemon", "host")
	add := func(at time.Time, daemon, host string) {
		if !at.IsZero() {
			expiry(float64(at.Unix()), daemon, host)
		}
	}
	for _, h := range s.Hosts {
		add(h.KeysExpire, "monitor", string(h.Name))
	}
	for _, d := range s.Deciders {
		add(d.KeysExpire, "decider", string(d.Name))
	}
}

func (m families) alerts(counts api.AlertCounts) {
	m.counter("alerts_sent", "Alerts that this decider has delivered.")(float64(counts.Sent))
	m.counter("alert_failures", "Failed attempts of this decider to deliver an alert.")(float64(counts.Failures))
	m.counter("alerts_dropped", "Alerts that this decider has given up.")(float64(counts.Dropped))
	m.gauge("alerts_waiting", "Alerts that this decider does not know to be delivered.")(float64(counts.Waiting))
}
