package chaos

import (
	"fmt"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/testing/nscluster"
)

const (
	// detection is how long the deciders may take to miss a silent host, and to say so.
	detection = lease + lease/8
	// persistence is how long a decider must then go on saying "as wanted" to be wrong. A
	// single such status may have come between the start of a copy and its first line.
	persistence = lease / 4
)

// observation is one decider's status, and what the test saw straight after it.
type observation struct {
	// at is when the decider was asked.
	at time.Duration
	// status is nil unless it says that all is as wanted.
	status    *api.Status
	deadSince map[apptree.Name]time.Duration
	stalls    stalls
}

// statusJudge fails a decider that says "as wanted" while a service is dead.
type statusJudge struct {
	// wrongSince has the first observation of each unbroken run of wrong ones.
	wrongSince map[apptree.Name]time.Duration
}

func (j *statusJudge) see(s observation) error {
	before := j.wrongSince
	j.wrongSince = map[apptree.Name]time.Duration{}
	if s.status == nil {
		return nil
	}
	for _, p := range s.status.Processes {
		died, dead := s.deadSince[p.Name]
		if !dead || p.Held || s.at-died-s.stalls.since(died).total() <= detection {
			continue
		}
		first, wasWrong := before[p.Name]
		if !wasWrong {
			first = s.at
		}
		if j.wrongSince[p.Name] = first; s.at-first >= persistence {
			return fmt.Errorf("a green status over %s, which has been dead since %.3f:\n%s", p.Name, died.Seconds(), nscluster.Summary(s.status))
		}
	}
	return nil
}

func TestTheStatusOracleCanFail(t *testing.T) {
	const died = time.Minute
	for name, test := range map[string]struct {
		change func(*observation)
		words  string
	}{
		"it stays green": {func(*observation) {}, "a green status over db"},
		"it turns red in time": {func(s *observation) {
			if s.at > died+detection {
				s.status = nil
			}
		}, ""},
		"it turns green again": {func(s *observation) {
			if s.at < died+2*lease {
				s.status = nil
			}
		}, "a green status over db"},
		"it is green just before the first line": {func(s *observation) {
			if s.at != died+2*lease {
				s.status = nil
			}
		}, ""},
		"the service lives":      {func(s *observation) { s.deadSince = nil }, ""},
		"an operator stopped it": {func(s *observation) { s.status.Processes[0].Held = true }, ""},
		"the machine stalled":    {func(s *observation) { s.stalls = stalls{{died, died + 2*lease}} }, ""},
		"it stalled long ago":    {func(s *observation) { s.stalls = stalls{{0, 2 * lease}} }, "a green status over db"},
	} {
		var judge statusJudge
		var err error
		for at := died; at < died+3*lease && err == nil; at += lease / 10 {
			s := observation{
				at: at, deadSince: map[apptree.Name]time.Duration{"db": died},
				status: &api.Status{Processes: []api.Process{{Node: api.Node{Name: "db"}}}},
			}
			test.change(&s)
			err = judge.see(s)
		}
		wantVerdict(t, name, err, test.words)
	}
}
