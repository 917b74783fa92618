// Package status writes a decider's answer to `coppice status`.
//
// It only reads. The answer is the log's, with what the decider has heard since laid
// over it, and it says "as wanted" only when the log has all that the decider knows.
//
// The Decider calls it between Steps.
package status

import (
	"fmt"
	"strings"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/brief"
	"coppice/internal/core/decider/proposal"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

const (
	// maxWarnings bounds those of which each host or process may add one.
	maxWarnings = 20
	// keysNotice is how long before a certificate expires status warns of it.
	keysNotice = 30 * 24 * time.Hour
)

// Writer puts a status together from its three sections.
type Writer struct {
	Cluster  *agreed.Cluster
	Voters   *quorum.Voters
	Turn     *proposal.Turn
	Proposer *proposal.Proposer

	Processes Processes
	Hosts     Hosts
	Deciders  Deciders
}

// Status describes the cluster, or one application or process and all hosts. It
// takes this decider's present view, and the Unix time in nanoseconds.
func (w *Writer) Status(name apptree.Name, own *wire.View, wall int64) api.Response {
	planner := w.Cluster.Planner()
	if planner == nil {
		planner = recovery.New(w.Cluster.Definition(), nil)
	}
	var only *apptree.Node
	if name != "" {
		var err error
		if only, err = planner.Lookup(name); err != nil {
			return api.Response{Error: &api.Error{Failure: api.NoSuchName, Message: err.Error()}}
		}
	}
	state, s := planner.State(), api.NewStatus()
	s.Cluster, s.From, s.Digest = planner.Definition().Cluster.Name, string(wire.DeciderOn(w.Cluster.Self())), w.Cluster.Digest()
	s.Quorum, s.Index, s.Applying, s.Halted = w.Voters.HasQuorum(), state.Index, state.Next != nil, state.Halted
	s.Rules = planner.Rules()
	if s.Quorum {
		s.Coordinator = w.Turn.Coordinator()
	} else {
		s.Warnings = append(s.Warnings, "no quorum: "+w.Voters.WhyNoQuorum()+"; states are the last that were agreed, and nothing is restarted")
	}
	s.AsWanted = w.Processes.add(s, planner, only) && s.Quorum && w.Proposer.AtRest() && !s.Applying
	w.Hosts.add(s, planner, wall)
	w.Deciders.add(s, own, wall)
	if outdated := append(w.Hosts.withOutdatedFile(s), w.Deciders.withOutdatedFile()...); len(outdated) > 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%s: started with a file that differs from the definition in force, "+
			"which is the one that counts; replace the file with what `coppice config` prints", brief.Join(outdated, ", ")))
	}
	if err := planner.Definition().CheckTimeouts(); err != nil {
		first, _, _ := strings.Cut(err.Error(), "\n")
		s.Warnings = append(s.Warnings, first)
	}
	if older := w.Deciders.withOlderRules(); len(older) > 0 {
		s.Warnings = append(s.Warnings, "the cluster plans as the earlier release did until every decider has been heard with the new one; "+
			"upgrade or start "+brief.Join(older, ", "))
	}
	return api.Response{Status: s}
}

func warnIfRoom(s *api.Status, format string, args ...any) {
	if len(s.Warnings) < maxWarnings {
		s.Warnings = append(s.Warnings, fmt.Sprintf(format, args...))
	}
}

// warnOfDaemon adds what a daemon says of itself, and returns when its certificate expires.
func warnOfDaemon(s *api.Status, peer wire.Peer, trouble string, keysExpire, wall int64) time.Time {
	if trouble != "" {
		warnIfRoom(s, "%s: %s", peer, trouble)
	}
	at := api.WallTime(keysExpire * int64(time.Second))
	if keysExpire != 0 && at.Sub(api.WallTime(wall)) < keysNotice {
		warnIfRoom(s, "the certificate of %s expires on %s; renew it with `coppice keys --renew`", peer, at.Format(time.DateOnly))
	}
	return at
}
