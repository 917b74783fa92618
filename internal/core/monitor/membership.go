package monitor

import (
	"maps"
	"slices"

	"coppice/apptree"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
)

// membership knows which cluster this monitor belongs to, the definition in
// force there, and its deciders. What the deciders have sent wins over the flags
// and the file, and is stored whenever it changes.
type membership struct {
	self apptree.HostName
	file *apptree.Definition
	// flagDeciders is Config.Deciders.
	flagDeciders []apptree.HostName
	store        *store
	log          *outbox

	def   *apptree.Definition
	saved savedState
	// deciderNames follows from the fields above.
	deciderNames []apptree.HostName
}

func newMembership(cfg Config, contents storeContents, store *store, log *outbox) *membership {
	m := &membership{
		self: cfg.Self, file: cfg.File, flagDeciders: cfg.Deciders, store: store, log: log,
		def: contents.def, saved: contents.saved,
	}
	m.chooseDeciders()
	return m
}

func (m *membership) chooseDeciders() {
	switch {
	case len(m.saved.Deciders.Endpoints) > 0:
		m.deciderNames = slices.Sorted(maps.Keys(m.saved.Deciders.Endpoints))
	case len(m.flagDeciders) > 0:
		m.deciderNames = m.flagDeciders
	default:
		m.deciderNames = m.def.Cluster.Deciders
	}
}

func (m *membership) hostName() apptree.HostName { return m.self }

// host returns this host's table, or nil if the definition has none.
func (m *membership) host() *apptree.Host { return m.def.Hosts[m.self] }

func (m *membership) definition() *apptree.Definition { return m.def }

// process returns nil for a process that the definition does not have.
func (m *membership) process(name apptree.Name) *apptree.Process { return m.def.Processes[name] }

func (m *membership) timing() lease.Timing { return lease.Timing(m.def.Cluster.Lease) }

func (m *membership) addressOf(host apptree.HostName) string {
	if spec := m.def.Hosts[host]; spec != nil {
		return spec.Address
	}
	return ""
}

// cluster is empty until the monitor has taken its first goals.
func (m *membership) cluster() wire.ClusterID { return m.saved.Cluster }

func (m *membership) hasJoined() bool { return m.saved.Cluster != "" }

func (m *membership) isForeign(cluster wire.ClusterID) bool {
	return m.hasJoined() && cluster != m.saved.Cluster
}

// forgetCluster goes back to the file. The count of runs goes on, and beginRun stores the result.
func (m *membership) forgetCluster() {
	m.saved, m.def = savedState{Boot: m.saved.Boot}, m.file
	m.store.deleteDefinition()
	m.chooseDeciders()
}

// run is the number of this run of the monitor.
func (m *membership) run() uint64 { return m.saved.Boot }

func (m *membership) beginRun(number uint64) {
	m.saved.Boot = number
	m.store.putState(m.saved)
}

// definedAt is the log index of the definition in force.
func (m *membership) definedAt() uint64 { return m.saved.DefinedAt }

func (m *membership) hasDefinitionOf(goals wire.Goals) bool {
	return m.hasJoined() && goals.DefinedAt == m.saved.DefinedAt
}

// takeDefinition switches to the definition that the goals are under, and reports
// whether it could. Only whole goals carry one, and they leave it out if it is the file's.
func (m *membership) takeDefinition(goals wire.Goals) bool {
	if !goals.Whole {
		return false
	}
	def := m.file
	if goals.Source != "" {
		var err error
		if def, err = apptree.Parse("the definition in force", []byte(goals.Source)); err != nil {
			m.log.warn("the goals are not obeyed, since this version cannot read their definition; upgrade the monitor: %v", err)
			return false
		}
	}
	if def.Digest() != m.file.Digest() {
		m.log.warn("the definition file differs from the definition in force, which is the one that counts")
	}
	m.def, m.saved.Cluster, m.saved.DefinedAt = def, goals.Cluster, goals.DefinedAt
	m.store.putDefinition(def)
	m.store.putState(m.saved)
	m.chooseDeciders()
	return true
}

func (m *membership) deciders() []apptree.HostName { return m.deciderNames }

// decidersSince is the log index at which the present set of deciders took over.
func (m *membership) decidersSince() uint64 { return m.saved.Deciders.SeatedAt }

// takeDeciders reports whether the set, which may be nil, is news.
func (m *membership) takeDeciders(set *wire.DeciderSet) bool {
	if set == nil || set.SeatedAt == m.decidersSince() && maps.Equal(set.Endpoints, m.saved.Deciders.Endpoints) {
		return false
	}
	m.saved.Deciders = *set
	m.store.putState(m.saved)
	m.store.sync()
	m.chooseDeciders()
	return true
}

func (m *membership) endpoints() map[apptree.HostName]string {
	endpoints := map[apptree.HostName]string{}
	for _, name := range m.deciderNames {
		endpoints[name] = m.saved.Deciders.Endpoints[name]
		if host := m.def.Hosts[name]; endpoints[name] == "" && host != nil {
			endpoints[name] = host.Endpoint()
		}
	}
	return endpoints
}

// fileNamesNoDecider reports whether the file and the store have no decider in
// common, as happens when all were replaced while this host was away.
func (m *membership) fileNamesNoDecider() bool {
	isDecider := func(name apptree.HostName) bool { return slices.Contains(m.deciderNames, name) }
	return m.hasJoined() && len(m.flagDeciders) == 0 && !slices.ContainsFunc(m.file.Cluster.Deciders, isDecider)
}
