package why

import (
	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

// facts is a read-only view of a planner at one moment.
type facts struct {
	planner *recovery.Planner
	def     *apptree.Definition
	state   *recovery.State
	// all describes each node, by its position in the definition.
	all []recovery.Description
}

func factsOf(planner *recovery.Planner) facts {
	return facts{planner: planner, def: planner.Definition(), state: planner.State(), all: planner.Describe()}
}

func (f facts) nodeState(n *apptree.Node) api.SubjectState {
	d := f.all[n.Position]
	s := api.SubjectState{Kind: "app", Name: string(n.Name), State: d.State, Since: api.WallTime(d.Since), Reason: d.Reason}
	if process := f.state.Processes[n.Name]; process != nil {
		s.Kind = "process"
		if process.Live() {
			s.Host = process.Host
		}
	}
	return s
}

func (f facts) hostState(name apptree.HostName) api.SubjectState {
	s := api.SubjectState{Kind: "host", Name: string(name), State: f.state.Hosts[name].State, Reason: f.planner.HostReason(name)}
	// Find when the state began: go back through the host's trail for as long as it
	// shows this state.
	trail := f.state.Trails[name]
	for i := len(trail) - 1; i >= 0 && (trail[i].Subject != recovery.AboutHost || trail[i].State == s.State); i-- {
		// A trail that begins with a command does not reach back to when the host came up.
		if trail[i].Subject == recovery.AboutHost && (s.State != aggregate.Up || trail[i].Reason == "" || i > 0 && trail[i-1].State == aggregate.Crashed) {
			s.Since = api.WallTime(trail[i].Wall)
		}
	}
	return s
}

func (f facts) obstacle(n *apptree.Node) recovery.Obstacle { return f.all[n.Position].Obstacle }

func (f facts) incident(n *apptree.Node) *recovery.Incident {
	if process := f.state.Processes[n.Name]; process != nil {
		return f.state.Incidents[process.Incident]
	}
	return nil
}
